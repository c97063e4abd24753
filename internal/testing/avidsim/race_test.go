//go:build race

package avidsim

const raceDetector = true
