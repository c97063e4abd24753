package swarmsim

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// edit replaces a text in a shipped file. In the new text, SABOTAGED is true while
// its own sabotage is the one that is picked.
type edit struct{ file, old, new string }

// sabotage takes one safeguard out of the product.
type sabotage struct {
	name  string
	edits []edit
	// having passes over the seeds that lack the work or the faults that it takes. Its first
	// word may name a test to run in place of TestSeeds.
	having string
	// shows names the failures that count as finding it.
	shows []string
}

var sabotages = []sabotage{
	{"eviction ignores rebuilding seats", []edit{
		{"internal/moves/leave.go", "s.margin(g, health.Any) >= least", "s.margin(g, health.Any) >= least || SABOTAGED && s.margin(g, health.Absent) >= 0"},
		{"internal/moves/leave.go", "s.margin(g, health.Any) < 0", "s.margin(g, health.Any) < 0 && (!SABOTAGED || s.margin(g, health.Absent) < 0)"},
	}, "haste,wipe", []string{"an acknowledged pin has too few shares"}},

	{"a put gives up its pin for a later twin", []edit{
		{"internal/writer/seal.go", "	leave, err := s.awaitTurn(ctx, own.Root)", `
			if SABOTAGED {
				if err := send(); err != nil {
					return err
				}
				twins, _, _ := s.pins.page(ctx, stripe.Query{Root: &own.Root})
				for _, twin := range twins {
					if other := twin.Body(); rules.AreTwins(own, other) && other.Created > own.Created {
						_ = s.pins.unpin(ctx, own.Grant)
					}
				}
				return nil
			}
			leave, err := s.awaitTurn(ctx, own.Root)`},
	}, "race,leave", []string{"an acknowledged pin is gone", "an acknowledged pin is not listed", "a read denies an acknowledged pin"}},

	{"a version is dated by its gateway's clock", []edit{
		{"internal/writer/upload.go", "if rules.IsVersion(body) {", "if rules.IsVersion(body) && !SABOTAGED {"},
	}, "prune,clock", []string{"a prune removes the latest version"}},

	{"a version whose client has left is taken back", []edit{
		{"internal/writer/upload.go", "rules.IsVersion(sent.Body())", "rules.IsVersion(sent.Body()) && !SABOTAGED"},
	}, "prune,leave", []string{"a prune removes the latest version"}},

	{"an unpin is signed that may be refused", []edit{
		{"internal/writer/unpin.go", "	unpin, err := p.prepareUnpin(ctx, grant)", `
			if SABOTAGED {
				unpin, _ := record.Sign(p.key, p.swarm, record.Tombstone{Grant: grant})
				return p.sendUnpin(ctx, unpin)
			}
			unpin, err := p.prepareUnpin(ctx, grant)`},
		{"internal/writer/unpin.go", "if fault.Retained.Is(err) {", "if fault.Retained.Is(err) && !SABOTAGED {"},
		{"internal/rules/unpins.go", "unpin.Grant.RetainUntil != 0 && unpin.Issued == 0", "unpin.Grant.RetainUntil != 0 && unpin.Issued == 0 && !SABOTAGED"},
	}, "retain,replay", []string{"an acknowledged pin is gone", "an acknowledged pin is not listed"}},

	{"a cursor waits for what cannot be settled", []edit{
		{"internal/repair/follow.go", "		moved := map[*trail]bool{}", `
			if open := slices.DeleteFunc(slices.Clone(verdicts), func(v seat.Verdict) bool { return v < seat.Open }); SABOTAGED && len(open) > f.Limits.ParkedSpans {
				return nil, errNotPassed
			}
			moved := map[*trail]bool{}`},
	}, "litter", []string{"a seat does not catch up"}},

	{"each tombstone of a removed writer costs an epoch exchange", []edit{
		{"internal/repair/entries.go", "		write, err := p.takeRecord(ctx, entry)", `
			if unpin, err := record.Load[record.Tombstone](v.ID(), entry.Tombstone); SABOTAGED && err == nil {
				known, _ := et.Store.Tombstones([]avid.PinID{record.PinOf(unpin)})
				if _, mayWrite := et.Client.Members.Current().Writer(unpin.Writer()); !mayWrite && len(known) == 0 {
					et.Client.Sync(ctx, peer)
				}
			}
			write, err := p.takeRecord(ctx, entry)`},
	}, "flood", []string{"a seat does not catch up", "a move does not end", "a node does not become ready"}},

	{"old acks make a seat ready", []edit{
		{"avid/seat.go", "s.wary = true", "s.wary = !SABOTAGED"},
	}, "hoard,wipe", []string{"a node does not become ready"}},

	{"a pin makes a stripe one's own", []edit{
		{"datastore/trust.go", "(stored.Origin == Encoded ||", "(SABOTAGED || stored.Origin == Encoded ||"},
	}, "bait", []string{"a bad encoding is read"}},

	{"one seat's word makes a stripe one's own", []edit{
		{"internal/quorum/vouch.go", "				yes++", "if yes++; SABOTAGED {\nreturn true\n}"},
	}, "bait,garble", []string{"a bad encoding is read"}},

	{"a slice is not verified", []edit{
		{"kzg-free/slice.go", "if h.commitsTo(Row, seat, digest) &&", "if SABOTAGED || h.commitsTo(Row, seat, digest) &&"},
	}, "ranges,garble", []string{"a read returns wrong bytes"}},

	{"an ack does not wait for the disk", []edit{
		{"internal/seat/receive.go", "		return fault.Invalid.Errorf(\"%w\", err)\n	}\n", `
				return fault.Invalid.Errorf("%w", err)
			}
			if SABOTAGED {
				r.store.Save(update)
				return nil
			}
		`},
	}, "put", []string{"an ack does not wait for the disk"}},

	{"a head does not wait for the disk", []edit{
		{"datastore/heads.go", "	err = s.write(func(t *tx) error {", "	applied := make(chan struct{})\n	write := s.write(func(t *tx) error {\n		defer close(applied)"},
		{"datastore/heads.go", "	}).Wait()", `
			})
			if SABOTAGED {
				select {
				case <-applied:
					return latest, nil
				case <-write.done:
				}
			}
			err = write.Wait()`},
	}, "head", []string{"a head does not wait for the disk"}},

	{"a node that is down passes for sound", []edit{
		{"internal/health/health.go", "return f != Sound }", "return f != Sound && (!SABOTAGED || f != Silent) }"},
	}, "crash", []string{"a margin exceeds the true one"}},

	{"a replaced term goes on", []edit{
		{"internal/writer/heads.go", "held); lost {", "held); lost && (!SABOTAGED || head.Sequence == 0) {"},
	}, "head", []string{"a head is not linearizable"}},

	{"a replaced gateway serves its old keys", []edit{
		{"internal/s3/catalog/catalog.go", "	return c.explain(c.head.confirm())", "	if SABOTAGED {\n		return nil\n	}\n	return c.explain(c.head.confirm())"},
	}, "s3,takeover", []string{"an S3 key is not linearizable"}},

	{"a version counts on the pin before it", []edit{
		{"internal/object/draft_seal.go", "	if !held {", "	if SABOTAGED && !held {\n		return nil\n	}\n	if !held {"},
	}, "again", []string{"a version depends on another pin"}},

	{"a run reaches across a number that has no tombstone", []edit{
		{"internal/rules/runs.go", "like := offers[0].grant", "like := offers[0].grant\nif SABOTAGED {\nrun.First = 1\n}"},
	}, "churn", []string{"an acknowledged pin is gone", "an upload that is under way is unpinned"}},

	{"a seat offers the tombstone of a sealed pin's twin", []edit{
		{"datastore/history.go", "if sealed <= int64(run.Last) {", "if sealed <= int64(run.Last) && !SABOTAGED {"},
	}, "churn,clone", []string{"an acknowledged pin is gone"}},

	{"a run ends pins that are retained for longer", []edit{
		{"internal/record/series.go", "&& until <= r.Until &&", "&& (until <= r.Until || SABOTAGED) &&"},
	}, "rob", []string{"a retained pin is gone", "an acknowledged pin is not listed"}},

	{"a seat does not check the date of a run", []edit{
		{"internal/rules/unpins.go", "	// It would go into the seat's journal,", "	if SABOTAGED && unpin.IsRun() {\nreturn nil\n}\n	// It would go into the seat's journal,"},
	}, "rob", []string{"a retained pin is gone", "an acknowledged pin is not listed"}},

	{"tombstones are never merged", []edit{
		{"internal/writer/merge.go", "	for _, run := range runs {", "	for _, run := range runs {\nif SABOTAGED {\nbreak\n}"},
	}, "churn", []string{"history costs more than it must"}},

	{"a search takes another machine's upload for lost", []edit{
		{"internal/rules/strays.go", "(member || d.Public())", "(member || d.Public()) && !SABOTAGED"},
	}, "linger", []string{"an upload that is under way is unpinned"}},

	{"nobody looks for lost uploads", []edit{
		{"internal/writer/strays.go", "err != nil || known {", "err != nil || known || SABOTAGED {"},
	}, "linger", []string{"something is kept without a pin"}},

	{"a purge does not wait for retention", []edit{
		{"internal/repair/purge.go", "	delete(p.left, writer)", "	delete(p.left, writer)\nif SABOTAGED {\nuntil = 1 << 40\n}"},
	}, "purge", []string{"a retained pin is gone", "an acknowledged pin is not listed"}},

	{"a stripe is charged for each pin", []edit{
		{"datastore/accounts.go", "|| t.has(ofStake(g, cid, writer)) {", "|| t.has(ofStake(g, cid, writer)) && !SABOTAGED {"},
	}, "churn", []string{"a quota is miscounted"}},

	{"a retained pin takes a second seal", []edit{
		{"internal/record/bound.go", "s.Grant.Label != s.label() {", "s.Grant.Label != s.label() && !SABOTAGED {"},
	}, "thief,wipe", []string{"a retained pin has another seal", "a version is lost"}},

	{"a term may be as high as it likes", []edit{
		{"internal/rules/locks.go", "now.UnixMilli())) {", "now.UnixMilli())) && !SABOTAGED {"},
	}, "thief", []string{"an audit of the versions fails with at most t faults"}},

	{"a lock leaves its data out", []edit{
		{"internal/s3/catalog/lock.go", "	for _, p := range data {", "	for _, p := range data {\n		if SABOTAGED {\n			break\n		}"},
	}, "thief", []string{"a version is lost", "a read returns wrong bytes"}},

	{"recovery believes a forged lock", []edit{
		{"internal/s3/restore.go", "if !proven && ", "if !proven && !SABOTAGED && "},
		{"internal/s3/lockreader.go", "contested := ", "contested := !SABOTAGED && "},
	}, "thief", []string{"a read returns wrong bytes"}},

	{"a lock does not stop a deletion", []edit{
		{"internal/s3/lock.go", "case !l.retained(now), ", "case !l.retained(now), SABOTAGED, "},
	}, "versions", []string{"a locked version is deleted", "a version is lost", "a lock is shortened"}},

	{"a crash forgets the open uploads", []edit{
		{"internal/writer/abandoned.go", "&& !known {", "&& !known && !SABOTAGED {"},
	}, "crash at a write", []string{"something is kept without a pin"}},

	{"one accuser is enough", []edit{
		{"internal/health/witnesses.go", "		accusers := r.witnessesIn(seats, accused)\n", "if SABOTAGED {\nenough = 1\n}\naccusers := r.witnessesIn(seats, accused)\n"},
	}, "TestCare/slander", []string{"an honest seat is at fault"}},

	{"a seat that admits to rebuilding is audited", []edit{
		{"internal/repair/audit.go", "if shared++; reports.FaultOf(", "if shared++; SABOTAGED || reports.FaultOf("},
	}, "TestCare/late", []string{"an honest seat is accused"}},

	{"a seat may excuse itself from audits for ever", []edit{
		{"internal/repair/audit.go", "return f.excuses >= maxExcuses", "return f.excuses >= maxExcuses && !SABOTAGED"},
	}, "TestCare/twofaced", []string{"a seat that evades audits is not found"}},

	{"a miss is forgotten once the share is back", []edit{
		{"internal/repair/audit.go", "		return !done || !au.heldByQuorum", `
			if SABOTAGED {
				if passed, _, _ := au.ask(ctx, &auditCase{peer: peer, allowance: 1}, []sample{s}); passed > 0 {
					return true
				}
			}
			return !done || !au.heldByQuorum`},
	}, "TestCare/refetch", []string{"a seat that drops shares is not found"}},

	{"an auditor helps with the answer", []edit{
		{"internal/seat/withheld.go", "; withheld {", "; withheld && !SABOTAGED {"},
	}, "TestCare/outsource", []string{"a seat that drops shares is not found"}},

	{"the admin goes by its own line", []edit{
		{"internal/moves/bench.go", "&& !s.Reports.Gone(s.Descriptor, node):", "&& !s.Reports.Gone(s.Descriptor, node) && !SABOTAGED:"},
	}, "TestCare/cutoff", []string{"seats move because the admin is cut off"}},

	{"a restart forgets the time at fault", []edit{
		{"internal/membership/faults.go", "	for _, n := range file.Nodes {", "	if SABOTAGED {\n		file.Nodes = nil\n	}\n	for _, n := range file.Nodes {"},
	}, "TestCare/restart", []string{"the margin does not return"}},

	{"a node that returns is trusted at once", []edit{
		{"internal/moves/bench.go", "	if !r.Replaced {", "	if !r.Replaced || SABOTAGED {"},
	}, "TestCare/flap", []string{"a node that comes and goes moves seats"}},
}

const sabotageVariable = "SWARMSIM_SABOTAGE"

var packageClause = regexp.MustCompile(`(?m)^package \w+`)

// overlay returns the files that hold every sabotage, by their paths.
func overlay(t *testing.T) map[string]string {
	files := map[string]string{}
	for _, s := range slices.Concat(sabotages, growthSabotages) {
		for _, e := range s.edits {
			path := must(filepath.Abs(filepath.Join("..", "..", "..", e.file)))
			if files[path] == "" {
				files[path] = string(must(os.ReadFile(path)))
			}
			if count := strings.Count(files[path], e.old); count != 1 {
				t.Fatalf("the sabotage %q needs %q once in %s, and finds it %d times: make it fit the code again", s.name, e.old, e.file, count)
			}
			files[path] = strings.Replace(files[path], e.old, strings.ReplaceAll(e.new, "SABOTAGED", fmt.Sprintf("(sabotage == %q)", s.name)), 1)
			dir := filepath.Dir(path)
			files[filepath.Join(dir, "sabotage.go")] = fmt.Sprintf("%s\nimport \"os\"\nvar sabotage = os.Getenv(%q)\n", packageClause.FindString(files[path]), sabotageVariable)
		}
	}
	return files
}

// TestSabotage shows that the checks can fail, and that CI's seeds reach what they guard.
func TestSabotage(t *testing.T) {
	files := overlay(t)
	if !inCI() || testing.Short() {
		t.Skip("the edits still fit; running them needs CI=true")
	}
	dir, replace := t.TempDir(), map[string]string{}
	write := func(name string, data []byte) string {
		path := filepath.Join(dir, name)
		if err := os.WriteFile(path, data, 0o600); err != nil {
			t.Fatal(err)
		}
		return path
	}
	for path, text := range files {
		replace[path] = write(fmt.Sprint(len(replace), ".go"), []byte(text))
	}
	list, program := write("overlay.json", must(json.Marshal(map[string]map[string]string{"Replace": replace}))), filepath.Join(dir, "sabotaged")
	if out, err := exec.CommandContext(t.Context(), "go", "test", "-c", "-vet=off", "-overlay", list, "-o", program, ".").CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	failures := regexp.MustCompile(`seed \d+: ([^:]+): .*`)
	for _, s := range slices.Concat(sabotages, growthSabotages) {
		t.Run(s.name, func(t *testing.T) {
			test, kinds := "TestSeeds", s.having
			if strings.HasPrefix(s.having, "Test") {
				test, kinds, _ = strings.Cut(s.having, " ")
			}
			run := exec.CommandContext(t.Context(), program, "-test.run", test, "-having", kinds, "-until", strings.Join(s.shows, ","), "-histories", t.TempDir())
			run.Env = append(os.Environ(), sabotageVariable+"="+s.name)
			out, _ := run.CombinedOutput() // it is meant to fail
			for _, found := range failures.FindAllStringSubmatch(string(out), -1) {
				if slices.Contains(s.shows, found[1]) {
					t.Log(found[0])
					return
				}
			}
			t.Errorf("no seed found it:\n%s", out)
		})
	}
}
