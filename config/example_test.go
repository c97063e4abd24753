package config_test

import (
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/avidp2p/avidp2p/config"
)

// A program prepares a node's home, and reads it back.
func Example() {
	dir, err := os.MkdirTemp("", "home")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)
	home := config.Home(dir)

	swarm := config.SwarmID{1}
	_, err = home.EnsureKeys()
	err = errors.Join(err, home.BindSwarm(swarm, nil), home.UpdateSettings(func(s *config.Settings) { s.Name = "attic" }))
	if err != nil {
		fmt.Println(err)
		return
	}

	settings, err := home.Settings()
	fmt.Println(settings.Name, settings.APIListen, err)
	keys, err := home.Keys()
	fmt.Println(keys.Swarm == swarm, err)
	// Output:
	// attic 127.0.0.1:7400 <nil>
	// true <nil>
}
