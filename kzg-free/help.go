package kzgfree

import "fmt"

// Help is the part of one Clay row that goes to repair another seat.
type Help struct {
	seat    int
	bundles []byte
}

// SentHelpSize returns the size of a Help as it is sent: its bundles, then the
// digest of the helper's row.
func (h *Header) SentHelpSize() int { return h.HelpSize() + digestSize(h.Layout, Row) }

// VerifyHelp checks what a helper sent to repair the lost seat.
func (h *Header) VerifyHelp(helper, lost int, raw []byte) (Help, error) {
	if h.Regenerates() && h.isSeat(lost) && len(raw) == h.SentHelpSize() {
		bundles, digest := raw[:h.HelpSize()], hashes(raw[h.HelpSize():])
		if h.commitsTo(Row, helper, digest) && h.helps(digest, lost, bundles) {
			return Help{helper, bundles}, nil
		}
	}
	return Help{}, fmt.Errorf("a part of row %d %w", helper, ErrMismatch)
}

func (h *Header) helps(digest hashes, lost int, data []byte) bool {
	bundles := h.HelpBundles(lost)
	size := len(data) / len(bundles)
	for i, b := range bundles {
		if !bundleHashes(digest, h.Seats()).match(b, data[i*size:][:size], size) {
			return false
		}
	}
	return true
}

// RepairRow computes a seat's row from the help of exactly k others, among them
// all that MustHelp. It returns nil if the header commits to another row. That
// proves nothing by itself: RebuildRow then finds the row or the fraud.
func (h *Header) RepairRow(lost int, help []Help) *Line {
	bySeat := make([][]byte, h.Seats())
	for _, part := range help {
		bySeat[part.seat] = part.bundles
	}
	data := make([]byte, h.LineSize())
	h.Repair(data, lost, bySeat)
	return h.checkLine(Row, lost, data, nil)
}
