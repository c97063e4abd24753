package swarmsim

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/internal/membership"
	"github.com/avidp2p/avidp2p/internal/node"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/writer"
)

// Plan is what a seed decides before its run begins.
type Plan struct {
	Seed uint64
	// Of the Machines, the Founders are in the swarm from the start.
	Seats, Founders, Machines, Groups, Level int
	// Kinds names the actions and the lies that the run draws from. Those of its Theme
	// are drawn twice as often.
	Kinds, Theme []string

	// Growths has the seats of the generations after the first. All begin in the first storm,
	// unless there is a round for each.
	Growths []int

	// Each round has a storm, in which actions start at this Pace, and then a Rest.
	Rounds            int
	Storm, Pace, Rest time.Duration
	// Disaster, unless it is 0, follows the last round.
	Disaster Disaster

	// A Script takes the place of the rounds. One that ages the swarm does so for the Span.
	Script func(*actor)
	Span   time.Duration

	AuditInterval, ReplaceAfter time.Duration
	// DiskProbe is how often an idle node tries its disk, or 0 for as often as a daemon does.
	DiskProbe time.Duration

	Latency, SyncTime time.Duration
	RebuildRate       int64
	// Idle is the interval of upkeep that nothing waits for.
	Idle       time.Duration
	LogRecords int
	Limits     node.Limits
	Timing     membership.Timing
}

// action is a kind of work or of fault.
type action struct {
	name string
	// share is the part of all seeds that have it, and weight how often it is then drawn.
	share  float64
	weight int
	role   role
	run    func(*actor)
}

// A seed has only some of the kinds. That makes each more intense where it appears, and
// keeps one that always interferes from hiding what another would find.
var actions = []action{
	{"put", 1, 8, working, as(user.put)},
	{"read", 1, 2, working, as(user.read)},
	{"list", 1, 3, working, as(user.list)},
	{"status", 1, 3, working, (*actor).status},
	{"folder", 0.2, 3, working, as(user.putFolder)},
	{"repeat", 0.4, 5, working, as(user.repeat)},
	{"race", 0.4, 6, working, as(user.race)},
	{"unpin", 0.6, 6, working, as(user.unpin)},
	{"prune", 0.15, 8, working, as(user.prune)},
	{"again", 0.15, 6, working, as(user.again)},
	{"retain", 0.4, 6, working, as(user.retain)},
	{"head", 0.3, 8, working, as(service.head)},
	{"s3", 0.25, 14, working, as(service.s3)},
	{"takeover", 0.15, 3, working, as(service.takeover)},
	{"quota", 0.2, 2, working, as(operator.quota)},
	{"join", 0.4, 2, working, as(operator.join)},
	{"remove", 0.35, 3, working, as(operator.remove)},
	{"haste", 0.15, 8, working, as(operator.removeInHaste)},
	{"rotate", 0.15, 2, working, as(operator.rotate)},
	{"upgrade", 0.3, 1, working, as(operator.upgrade)},
	{"ranges", 0.3, 3, working, as(user.ranges)},
	{"upkeep", 0.2, 2, working, as(operator.upkeep)},
	{"churn", 0.2, 3, working, as(churner.churn)},
	{"linger", 0.2, 3, working, as(churner.linger)},
	{"purge", 0.1, 2, working, as(churner.purge)},
	{"rob", 0.1, 2, working, as(churner.rob)},

	{"weather", 0.3, 2, passing, as(mishap.badWeather)},
	{"partition", 0.25, 2, passing, as(mishap.partition)},
	{"unplug", 0.3, 3, passing, as(mishap.unplug)},
	{"slow line", 0.2, 2, passing, as(mishap.slowLine)},
	{"crash", 0.5, 4, passing, as(mishap.crash)},
	{"crash at a write", 0.4, 4, passing, as(mishap.crashAtWrite)},
	{"full disk", 0.15, 3, passing, as(diskMishap.fullDisk)},
	{"failing disk", 0.2, 4, passing, as(diskMishap.failingDisk)},
	{"clock", 0.25, 3, passing, as(mishap.clockOff)},
	{"wipe", 0.4, 8, passing, as(diskMishap.wipe)},
	{"deleted data", 0.1, 4, passing, as(diskMishap.deleteData)},
	{"rollback", 0.2, 4, passing, as(diskMishap.rollBack)},
	{"damage", 0.15, 3, passing, as(diskMishap.damage)},
	{"death", 0.2, 2, lasting, as(diskMishap.die)},
	{"liar", 0.35, 6, lasting, (*actor).lie},
}

var hostileActions = []action{
	{"stop", 0.2, 3, working, hostileAct("stop", hostile.stop)},
	{"litter", 0.1, 3, working, hostileAct("litter", hostile.litter)},
	{"hoard", 0.2, 3, working, hostileAct("hoard", hostile.hoard)},
	{"forge", 0.15, 3, working, hostileAct("forge", hostile.forge)},
	{"equivocate", 0.15, 2, working, hostileAct("equivocate", hostile.equivocate)},
	{"bait", 0.2, 3, working, hostileAct("bait", hostile.bait)},
	{"flood", 0.05, 4, working, hostileAct("flood", hostile.flood)},
}

// lockActions need the newest format level. A seed that has the thief has the first kind too.
var lockActions = []action{
	{"versions", 0.3, 20, working, as(archivist.work)},
	{"thief", 0.5, 0, working, (*actor).steal},
}

// A theme is kinds that are likely to get in each other's way. Half of the seeds have
// one, besides a few kinds by chance.
var themes = [][]string{
	{"remove", "join", "death", "unplug"},
	{"haste", "crash", "wipe"},
	{"race", "repeat", "unpin", "leave"},
	{"retain", "clock", "liar", "replay"},
	{"head", "s3", "takeover", "crash at a write"},
	{"haste", "crash", "wipe", "rollback"},
	{"prune", "clock", "leave"},
	{"litter", "crash"},
	{"ranges", "bait", "liar", "garble", "crash"},
	{"hoard", "wipe"},
	{"flood", "wipe", "crash"},
	{"churn", "clone", "rollback", "crash"},
	{"linger", "remove", "liar", "mislead"},
	{"rob", "purge", "liar", "replay", "wipe"},
}

// Draw returns a seed's plan, which takes a few simulated minutes.
func Draw(seed uint64) Plan {
	r := rand.New(rand.NewPCG(seed, 0))
	const ms = time.Millisecond
	p := Plan{
		Seed: seed, Seats: pick(r, []int{4, 4, 4, 4, 4, 4, 7}), Groups: pick(r, []int{1, 2, 2, 3}), Level: pick(r, []int{1, swarm.NewestLevel}),
		Rounds: 1, Storm: time.Duration(25+r.IntN(30)) * time.Second,
		Latency: pick(r, []time.Duration{ms, 10 * ms, 60 * ms}), SyncTime: pick(r, []time.Duration{ms, 5 * ms, 40 * ms}),
		RebuildRate: pick(r, []int64{0, 0, 0, 2000}), Idle: time.Minute, LogRecords: pick(r, []int{3, 8, 256}),
		Limits: node.DefaultLimits, Timing: membership.DefaultTiming,
	}
	p.Pace = p.Storm / time.Duration(20+r.IntN(24))
	dilution := 1.0
	if r.IntN(2) == 0 {
		p.Theme, dilution = pick(r, themes), 4
		p.Kinds = slices.Clone(p.Theme)
	}
	for _, act := range slices.Concat(actions, hostileActions) {
		if !p.has(act.name) && (act.share == 1 || dilution*r.Float64() < act.share) {
			p.Kinds = append(p.Kinds, act.name)
		}
	}
	if p.has("clone") || p.has("linger") && len(p.Theme) > 0 || p.has("rob") || p.has("purge") { // which need numbers
		p.Level = swarm.NewestLevel
	}
	for _, lie := range lies {
		if p.has("liar") && !p.has(lie.name) && r.IntN(2) == 0 {
			p.Kinds = append(p.Kinds, lie.name)
		}
	}
	if !p.has("leave") && r.IntN(2) == 0 {
		p.Kinds = append(p.Kinds, "leave")
	}
	if p.Founders = p.Seats + r.IntN(2); p.has("remove") || p.has("haste") || p.has("death") {
		p.Founders = p.Seats + 1 + r.IntN(2)
	}
	p.Machines = max(p.Founders+r.IntN(2), p.Seats+1)

	seat, repair := &p.Limits.Seat, &p.Limits.Repair
	seat.JournalPage, seat.InstancesPerPeer = pick(r, []int{3, 8, seat.JournalPage}), pick(r, []int{6, seat.InstancesPerPeer, seat.InstancesPerPeer})
	repair.ParkedSpans, repair.Recoveries = pick(r, []int{1, 1, 2, repair.ParkedSpans}), pick(r, []int{1, 4, repair.Recoveries})
	if p.has("litter") {
		repair.ParkedSpans = 1
	}
	repair.Setbacks = pick(r, []int{2, repair.Setbacks, repair.Setbacks})
	repair.FollowInterval, repair.MaxBackoff = pick(r, []time.Duration{2 * time.Second, 8 * time.Second, 8 * time.Second, 8 * time.Second}), 10*time.Second
	repair.MaxParked, repair.LateWait = 15*time.Second, 30*time.Second
	p.Limits.Writer = writer.Limits{MergeDelay: 4 * time.Second, MergeAfter: 1 + int64(seed%3), SearchInterval: time.Minute}
	p.Timing.Gossip, p.Timing.Busy, p.Timing.Batch = 30*time.Second, 2*time.Second, 2*time.Second
	p.Timing.Dead, p.Timing.Resync = pick(r, []time.Duration{2 * time.Second, 10 * time.Second}), pick(r, []time.Duration{100 * ms, 3 * time.Second})
	for _, act := range lockActions {
		if p.Level < swarm.NewestLevel || r.Float64() >= act.share {
			break
		}
		p.Kinds = append(p.Kinds, act.name)
	}

	// These two start no action, and have a stream of their own.
	care := rand.New(rand.NewPCG(seed, 3))
	p.AuditInterval, p.ReplaceAfter = 12*time.Hour, 24*time.Hour
	if care.IntN(5) == 0 {
		p.Kinds, p.AuditInterval = append(p.Kinds, "audit"), 5*time.Second
	}
	if care.IntN(4) == 0 {
		p.Kinds, p.ReplaceAfter = append(p.Kinds, "replace"), 8*time.Second
	}
	return p
}

// DrawUnattended returns a plan in which ten nodes with four seats are left to themselves for a
// span. Its idle intervals are long, since a year has many of them.
func DrawUnattended(seed uint64, span time.Duration) Plan {
	p := Plan{
		Seed: seed, Seats: 4, Founders: 10, Machines: maxMachines, Groups: 10, Level: swarm.NewestLevel,
		Script: as(bystander.age), Span: span, AuditInterval: 24 * time.Hour, ReplaceAfter: 24 * time.Hour,
		Latency: 10 * time.Millisecond, SyncTime: 5 * time.Millisecond, Idle: 24 * time.Hour, DiskProbe: 24 * time.Hour, LogRecords: 256,
		Limits: node.DefaultLimits, Timing: membership.DefaultTiming,
	}
	p.Limits.Repair.FollowInterval, p.Limits.Repair.MaxBackoff = 2*time.Hour, time.Hour
	p.Timing.Gossip, p.Timing.Idle, p.Timing.Busy, p.Timing.Offer = 2*time.Hour, time.Hour, 5*time.Second, 24*time.Hour
	return p
}

// DrawMonth returns a plan of ten storms in thirty days. Its idle intervals are long
// enough for that to take seconds.
func DrawMonth(seed uint64) Plan {
	p := Draw(seed)
	p.AuditInterval, p.ReplaceAfter = 12*time.Hour, 24*time.Hour
	p.Rounds, p.Rest, p.Idle = 10, 3*24*time.Hour, time.Hour
	p.Limits.Repair.FollowInterval, p.Limits.Repair.MaxBackoff = 5*time.Minute, time.Minute
	p.Limits.Writer.SearchInterval = 30 * time.Minute
	p.Timing.Gossip, p.Timing.Idle, p.Timing.Offer = 5*time.Minute, 5*time.Minute, time.Hour
	return p
}

func (p Plan) has(kind string) bool { return slices.Contains(p.Kinds, kind) }

func (p Plan) hasHostileWriter() bool {
	return slices.ContainsFunc(hostileActions, func(a action) bool { return p.has(a.name) })
}

// urn returns the plan's actions, each as often as its weight says.
func (p Plan) urn() (urn []action) {
	for _, act := range slices.Concat(actions, hostileActions, lockActions) {
		if slices.Contains(p.Theme, act.name) {
			act.weight *= 2
		}
		if p.has(act.name) {
			urn = append(urn, slices.Repeat([]action{act}, act.weight)...)
		}
	}
	return urn
}

// retryTime is what the plan's own intervals can add to catching up.
func (p Plan) retryTime() time.Duration {
	r := p.Limits.Repair
	return 3*r.FollowInterval + r.MaxBackoff + r.MaxParked + 4*p.Timing.Resync
}
