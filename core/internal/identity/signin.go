package identity

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/oauth2"
)

const exchangeTime = 15 * time.Second

// Client is the hub as a client of a listed issuer. Secret is "" for a public one.
type Client struct {
	Issuer, ID, Secret string
	// Scopes are asked for besides openid.
	Scopes []string
}

// Attempt is one sign-in by authorization code. SignInURL and Redeem must be given the same one.
type Attempt struct {
	RedirectURL string
	// State, Nonce and Verifier cannot be guessed, and only the user's browser can show them to be its own.
	State, Nonce, Verifier string
}

func (v *Verifier) oauth(ctx context.Context, c Client, a Attempt) (*oauth2.Config, error) {
	endpoint, err := v.Endpoint(ctx, c.Issuer)
	if err != nil {
		return nil, err
	}
	for _, address := range []string{endpoint.AuthURL, endpoint.TokenURL} {
		if err := CheckURL(address, v.Entry(c.Issuer).AllowHTTP); err != nil {
			return nil, fmt.Errorf("each of the issuer's sign-in endpoints %w", err)
		}
	}
	// Left to guess, the library would spend a code on the wrong style.
	endpoint.AuthStyle = oauth2.AuthStyleInHeader
	if c.Secret == "" {
		endpoint.AuthStyle = oauth2.AuthStyleInParams
	}
	return &oauth2.Config{
		ClientID: c.ID, ClientSecret: c.Secret, Endpoint: endpoint, RedirectURL: a.RedirectURL,
		Scopes: sorted(slices.Concat([]string{"openid"}, c.Scopes)),
	}, nil
}

// SignInURL returns where to send the user's browser.
func (v *Verifier) SignInURL(ctx context.Context, c Client, a Attempt) (string, error) {
	config, err := v.oauth(ctx, c, a)
	if err != nil {
		return "", err
	}
	return config.AuthCodeURL(a.State, oauth2.S256ChallengeOption(a.Verifier), oauth2.SetAuthURLParam("nonce", a.Nonce)), nil
}

// Redeem trades a code for tokens, and returns the ID token's principal. Keycloak
// puts roles and organizations in the access token alone, so if that can be
// verified the principal has those too, and the earlier of the two expiries.
func (v *Verifier) Redeem(ctx context.Context, c Client, a Attempt, code string) (*Principal, error) {
	ctx, cancel := context.WithTimeout(ctx, exchangeTime)
	defer cancel()
	config, err := v.oauth(ctx, c, a)
	if err != nil {
		return nil, err
	}
	answer, err := config.Exchange(context.WithValue(ctx, oauth2.HTTPClient, v.client), code, oauth2.VerifierOption(a.Verifier))
	if err != nil {
		// The cause may quote the issuer's answer, tokens and all.
		return nil, errors.New("the issuer gave no tokens for the code: try again, then check client_id and client_secret")
	}
	text, _ := answer.Extra("id_token").(string)
	p, err := v.VerifyID(ctx, text, c.ID, a.Nonce)
	if err != nil {
		return nil, err
	}
	// With no audience mapper, Keycloak's access tokens are for its account console.
	t, err := v.open(ctx, answer.AccessToken, slices.Concat([]string{c.ID, "account"}, p.source.entry.Audiences))
	if errors.Is(err, ErrUnavailable) {
		return nil, err // it may name an organization that is revoked
	} else if err != nil {
		return p, nil // an access token may be opaque, and then adds nothing
	}
	if access, err := t.principal(); err == nil && access.Issuer == p.Issuer && access.Subject == p.Subject {
		p.Roles = sorted(slices.Concat(p.Roles, access.Roles))
		p.Organizations = sorted(slices.Concat(p.Organizations, access.Organizations))
		p.Affiliations = sorted(slices.Concat(p.Affiliations, access.Affiliations))
		p.Tenants = sorted(slices.Concat(p.Tenants, access.Tenants))
		if access.Expiry.Before(p.Expiry) {
			p.Expiry = access.Expiry
		}
	}
	return p, nil
}
