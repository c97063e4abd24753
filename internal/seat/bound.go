package seat

import (
	"context"

	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/rules"
	"github.com/avidp2p/avidp2p/internal/sign"
)

// checkBound applies rules.CheckBound to a grant from a peer that may know a later epoch.
func (vs *Views) checkBound(ctx context.Context, from sign.PublicKey, grant record.Grant) error {
	if rules.CheckBound(vs.client.Members.Current(), grant) != nil {
		vs.client.Sync(ctx, from)
	}
	return rules.CheckBound(vs.client.Members.Current(), grant)
}
