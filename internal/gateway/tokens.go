package gateway

import (
	"cmp"
	"context"
	"net/http"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/auth"
)

func describeToken(t auth.Token) api.Token {
	return api.Token{Name: t.Name, Role: t.Role.String(), Created: t.Created, Expires: t.Expires}
}

func (g *Gateway) currentToken(ctx context.Context) (api.Token, error) {
	return describeToken(caller(ctx)), nil
}

func (g *Gateway) listTokens(context.Context) (api.Tokens, error) {
	list := api.Tokens{Tokens: []api.Token{}}
	for _, t := range g.Auth.Tokens() {
		list.Tokens = append(list.Tokens, describeToken(t))
	}
	return list, nil
}

func (g *Gateway) createToken(_ context.Context, request api.TokenRequest) (api.Token, error) {
	now := time.Now()
	role, err := auth.ParseRole(request.Role)
	if err != nil {
		return api.Token{}, err
	}
	expires, err := auth.ParseExpiry(cmp.Or(request.Expires, "never"), now)
	if err != nil {
		return api.Token{}, err
	}
	t, secret, err := g.Auth.CreateToken(request.Name, role, expires, now)
	if err != nil {
		return api.Token{}, err
	}
	g.Log.Info("made a token", "token", t.Name, "role", t.Role)
	created := describeToken(t)
	created.Token = secret
	return created, nil
}

func (g *Gateway) removeToken(w *reply, r *http.Request) error {
	name := r.PathValue("name")
	shares, err := g.Auth.RemoveToken(name, time.Now())
	if err != nil {
		return err
	}
	g.Log.Info("removed a token", "token", name, "links", shares)
	return sendJSON(w, http.StatusOK, api.TokenRemoval{Name: name, Shares: shares})
}
