package swarmsim

// recordLost names the ways in which a seal or a head shows that it has not survived a growth.
var recordLost = []string{
	"a new seat lacks an acknowledged record", "an acknowledged pin is gone", "an acknowledged pin is not listed",
	"a head is not linearizable", "an S3 key is not linearizable",
}

var growthSabotages = []sabotage{
	{"the old seats are not frozen first", []edit{
		{"internal/seat/records.go", "v.Epoch() >= epoch &&", "(v.Epoch() >= epoch || SABOTAGED) &&"},
	}, "TestGrowth miss", recordLost},

	{"a new seat serves once one frozen seat has spoken", []edit{
		{"internal/repair/inherit.go", "|| !c.legacy.Complete ||", "|| !c.legacy.Complete && !SABOTAGED ||"},
	}, "TestGrowth miss", recordLost},

	{"a new seat serves before any frozen seat has spoken", []edit{
		{"internal/seat/view.go", "return a.Generation.ID == 0 ||", "return SABOTAGED || a.Generation.ID == 0 ||"},
	}, "TestGrowth", recordLost},

	{"heads are not handed down", []edit{
		{"datastore/journal.go", "Seal: entry.Seal, Head: entry.Head}", "Seal: entry.Seal, Head: entry.Head}\nif SABOTAGED {\nentry.Head = nil\n}"},
	}, "TestGrowth head", recordLost},

	{"a generation is retired without being closed", []edit{
		{"internal/moves/growth.go", "		case closed:\n", "		case closed || SABOTAGED:\n"},
	}, "TestGrowth miss,convert", []string{"a generation is retired with data"}},

	{"a generation is retired while it holds data", []edit{
		{"internal/repair/inherit.go", "if some || err != nil {", "if (some || err != nil) && !SABOTAGED {"},
	}, "TestGrowth", []string{"a generation is retired with data"}},

	{"one generation's word is enough for not found", []edit{
		{"internal/writer/header.go", "if len(d.Generations()) == 1 {", "if len(d.Generations()) == 1 || SABOTAGED {"},
	}, "TestGrowth", []string{"a read denies an acknowledged pin"}},

	{"the margin is that of the active generation", []edit{
		{"internal/health/health.go", "if d.GenerationOf(g).Stage != swarm.Preparing {", "if d.GenerationOf(g).Stage != swarm.Preparing && (!SABOTAGED || d.GenerationOf(g) == d.Active()) {"},
	}, "TestGrowth", []string{"a margin exceeds the true one"}},

	{"a conversion removes a pin before its copy is sealed", []edit{
		{"internal/object/convert_replace.go", "	return up.Seal(ctx, label)", "if SABOTAGED {\n_ = r.s.store.Unpin(ctx, r.source.ID)\n}\nreturn up.Seal(ctx, label)"},
	}, "TestGrowth convert", []string{"an acknowledged pin is gone", "an acknowledged pin is not listed", "a read denies an acknowledged pin"}},

	{"a conversion does not look whether its pin is still wanted", []edit{
		{"internal/object/convert_replace.go", "			return newer, err == nil, err\n		}\n", "return newer, err == nil, err\n} else if SABOTAGED {\nreturn newer, true, nil\n}\n"},
	}, "TestGrowth convert,unpin", []string{"a conversion brings a removed pin back"}},

	{"a bucket leaves its data behind", []edit{
		{"internal/s3/catalog/converter.go", "for p.c.Unconverted().Bytes > 0 {", "for p.c.Unconverted().Bytes > 0 && !SABOTAGED {"},
	}, "TestGrowth convert", []string{"a conversion leaves something behind", "a conversion fails with at most t faults"}},
}
