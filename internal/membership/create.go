package membership

import (
	"cmp"
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// Overrides are the settings that flags can give. An empty one changes nothing.
type Overrides struct {
	Name, Zone          string
	Listen, Announce    []string
	APIListen, S3Listen string
}

func (o Overrides) apply(s *config.Settings) {
	s.Name, s.Zone = cmp.Or(o.Name, s.Name), cmp.Or(o.Zone, s.Zone)
	s.APIListen, s.S3Listen = cmp.Or(o.APIListen, s.APIListen), cmp.Or(o.S3Listen, s.S3Listen)
	if len(o.Listen) > 0 {
		s.Listen = o.Listen
	}
	if len(o.Announce) > 0 {
		s.Announce = o.Announce
	}
}

// CreateOptions describes a new swarm. Its Overrides are saved in config.toml.
type CreateOptions struct {
	Seats  int // 0: the least
	Groups int // 0: the default
	Level  int // 0: the newest
	Public bool
	// PSK adds a pre-shared key to a private swarm, which rules out QUIC.
	PSK bool
	Overrides
}

// Create makes a swarm with the home's node as admin, writer and first member.
// It uses no network. Repeating one that was cut short is harmless.
func Create(home config.Home, o CreateOptions) (sign.SwarmID, error) {
	return CreateWith(home, nil, o)
}

// CreateWith is Create with further homes as storage nodes and writers from the
// start. Each keeps the settings that it has.
func CreateWith(home config.Home, others []config.Home, o CreateOptions) (sign.SwarmID, error) {
	var none sign.SwarmID
	if o.Public && o.PSK {
		return none, fault.Malformed.Errorf("a public swarm cannot have a pre-shared key, which anyone would need: choose one of the two")
	}
	genesis := swarm.Genesis{Seats: cmp.Or(o.Seats, encoding.MinSeats), Groups: o.Groups, Level: o.Level, Public: o.Public}
	if err := genesis.CheckShape(); err != nil {
		return none, err
	}
	if keys, err := home.Keys(); err == nil && keys.Swarm != none {
		return none, fault.Conflict.Errorf("the home %s already belongs to swarm %s: run `avidp2p daemon` to use it, or create the new swarm in another --home", home, keys.Swarm)
	}
	unlock, err := home.Lock()
	if err != nil {
		return none, err
	}
	defer func() { _ = unlock() }()

	first, err := prepare(home, o.apply)
	if err != nil {
		return none, err
	}
	genesis.Members = []swarm.Member{first}
	for _, other := range others {
		m, err := prepare(other, Overrides{}.apply)
		if err != nil {
			return none, err
		}
		genesis.Members = append(genesis.Members, m)
	}
	var psk []byte
	if o.PSK {
		psk = make([]byte, 32)
		rand.Read(psk)
	}
	return found(append([]config.Home{home}, others...), genesis, psk)
}

// prepare gives a home its settings, keys and token.
func prepare(home config.Home, change func(*config.Settings)) (swarm.Member, error) {
	if err := home.UpdateSettings(change); err != nil {
		return swarm.Member{}, err
	}
	settings, err := home.Settings()
	if err != nil {
		return swarm.Member{}, err
	}
	keys, err := ensureKeys(home)
	if err != nil {
		return swarm.Member{}, err
	}
	if keys.Swarm != (sign.SwarmID{}) {
		return swarm.Member{}, fault.Conflict.Errorf("the home %s already belongs to swarm %s: use another folder", home, keys.Swarm)
	}
	_, err = home.EnsureToken()
	return swarm.Member{Node: sign.Public(keys.Identity), Writer: sign.Public(keys.Writer), Name: orHostName(settings.Name), Zone: settings.Zone}, err
}

// found signs the first descriptor and binds the homes to it. The first home is
// the admin's, and is bound last.
func found(homes []config.Home, genesis swarm.Genesis, psk []byte) (sign.SwarmID, error) {
	admin, err := firstAdminKey(homes[0])
	if err != nil {
		return sign.SwarmID{}, err
	}
	d, err := swarm.New(admin, genesis)
	if err != nil {
		return sign.SwarmID{}, err
	}
	for i, home := range slices.Backward(homes) {
		if err := saveEpoch(home, epoch{d, i == 0}); err != nil {
			return sign.SwarmID{}, err
		}
		if err := home.BindSwarm(d.ID(), psk); err != nil {
			return sign.SwarmID{}, err
		}
	}
	return d.ID(), nil
}

func firstAdminKey(home config.Home) (ed25519.PrivateKey, error) {
	if keys, err := home.Keys(); err != nil || keys.Admin != nil {
		return keys.Admin, err
	}
	key, err := home.StageAdminKey()
	if err != nil {
		return nil, err
	}
	return key, home.CommitAdminKey()
}

func orHostName(name string) string {
	if name != "" {
		return name
	}
	host, _ := os.Hostname()
	if host, _, _ = strings.Cut(host, "."); host != "" && swarm.ValidLabel(host) {
		return host
	}
	return "node"
}

// devnetReserve lets a devnet run on a nearly full disk.
const devnetReserve = 64 << 20

// CreateDevnet makes the homes dir/node1 and so on, of a formed swarm on
// loopback in which every node may write and the first is the admin. Seats
// defaults to nodes. The API ports count up from firstAPIPort, or are all 0.
//
// If dir holds such a devnet already, only its API ports are set.
func CreateDevnet(dir string, nodes, seats, firstAPIPort int) ([]config.Home, error) {
	genesis := swarm.Genesis{Seats: cmp.Or(seats, nodes)}
	switch {
	case nodes < encoding.MinSeats || nodes > swarm.MaxMembers:
		return nil, fault.Malformed.Errorf("a devnet has %d to %d nodes, not %d", encoding.MinSeats, swarm.MaxMembers, nodes)
	case seats > nodes:
		return nil, fault.Malformed.Errorf("%d seats need at least as many nodes, not %d: raise --nodes or lower --seats", seats, nodes)
	case firstAPIPort < 0 || firstAPIPort+nodes > 1<<16:
		return nil, fault.Malformed.Errorf("%d API ports from %d do not fit below 65536", nodes, firstAPIPort)
	}
	if err := genesis.CheckShape(); err != nil {
		return nil, err
	}
	homes := make([]config.Home, nodes)
	for i := range homes {
		var err error
		if homes[i], err = config.Resolve(filepath.Join(dir, fmt.Sprint("node", i+1))); err != nil {
			return nil, err
		}
	}
	keys, err := homes[0].Keys()
	switch {
	case err == nil && keys.Swarm != sign.SwarmID{}:
		err = checkDevnet(dir, homes, keys.Swarm, genesis.Seats)
	case err == nil || errors.Is(err, fs.ErrNotExist):
		err = newDevnet(homes, genesis)
	}
	if err != nil {
		return nil, err
	}
	for i, home := range homes {
		api := fmt.Sprint("127.0.0.1:", firstAPIPort+i*min(firstAPIPort, 1))
		if err := home.UpdateSettings(Overrides{APIListen: api}.apply); err != nil {
			return nil, err
		}
	}
	return homes, nil
}

func newDevnet(homes []config.Home, genesis swarm.Genesis) error {
	ip, taken := devnetIP(), make(map[int]bool)
	var addrs []string
	for _, home := range homes {
		port, err := devnetPorts.pick(func(port int) bool { return !taken[port] && portIsFree(ip, port) })
		if err != nil {
			return err
		}
		taken[port] = true
		listen := fmt.Sprintf("/ip4/%s/tcp/%d", ip, port)
		m, err := prepare(home, func(s *config.Settings) {
			s.Name, s.Listen, s.Reserve = filepath.Base(home.Dir()), []string{listen}, devnetReserve
		})
		if err != nil {
			return err
		}
		genesis.Members = append(genesis.Members, m)
		addrs = append(addrs, listen+"/p2p/"+swarm.PeerID(m.Node))
	}
	for i, home := range homes {
		if err := home.UpdateSettings(func(s *config.Settings) { s.Peers = slices.Concat(addrs[:i], addrs[i+1:]) }); err != nil {
			return err
		}
	}
	_, err := found(homes, genesis, nil)
	return err
}

func checkDevnet(dir string, homes []config.Home, id sign.SwarmID, seats int) error {
	e, err := loadEpoch(homes[0], id, slog.Default())
	if err != nil || e.Descriptor == nil {
		return err
	}
	first, err := swarm.VerifyLineage(id, e.Lineage()[:1])
	if err != nil {
		return err
	}
	if has := len(first.Members()); has != len(homes) || first.Seats() != seats {
		return fault.Conflict.Errorf("%s holds a devnet of %d nodes and %d seats: reopen it with --nodes %[2]d --seats %[3]d, or use another --dir", dir, has, first.Seats())
	}
	return nil
}
