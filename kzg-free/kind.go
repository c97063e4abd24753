package kzgfree

// Kind says how to read a stripe's payload. Seats store any kind alike, so a
// later release can add one without their help.
type Kind uint8

const (
	// Data is an object's own bytes.
	Data Kind = 1
	// Index lists the stripes of a longer object.
	Index Kind = 2
	// Directory is the root of a tree of named files.
	Directory Kind = 3

	// Encrypted is a flag on the other kinds: the stripe belongs to an object
	// whose contents and names need its writer's key.
	Encrypted Kind = 0x10
)

// Base returns the kind without the Encrypted flag.
func (k Kind) Base() Kind { return k &^ Encrypted }

// IsEncrypted reports whether the kind has the Encrypted flag.
func (k Kind) IsEncrypted() bool { return k&Encrypted != 0 }
