//go:build !race

package avidsim

const raceDetector = false
