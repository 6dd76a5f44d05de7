package api

import (
	"bytes"
	"context"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"slices"

	"github.com/golang-jwt/jwt/v5"

	"github.com/writ/writ/adapters"
)

// maxClaims is in bytes of JSON. Keycloak takes 20,000 characters of base64.
const maxClaims = 15_000

const accessDenied = "access_denied"

// Claims are pushed with a question. Keycloak takes only lists of strings.
type Claims map[string][]string

// A Token is the payload of a JWT.
type Token struct{ claims jwt.MapClaims }

// ReadToken reads a JWT without verifying it. So trust it only if Keycloak has
// just sent it, and otherwise use it only to refuse.
func ReadToken(text string) (t Token, ok bool) {
	t.claims = jwt.MapClaims{}
	if _, _, err := jwt.NewParser().ParseUnverified(text, t.claims); err != nil {
		return Token{}, false
	}
	return t, true
}

// Claim returns a claim that is a string, or "".
func (t Token) Claim(name string) string {
	value, _ := t.claims[name].(string)
	return value
}

// Grants reports whether an RPT lists the resource, and with it the scope unless that is "".
func (t Token) Grants(resourceID, scope string) bool {
	authorization, _ := t.claims["authorization"].(map[string]any)
	permissions, _ := authorization["permissions"].([]any)
	return slices.ContainsFunc(permissions, func(item any) bool {
		permission, _ := item.(map[string]any)
		scopes, _ := permission["scopes"].([]any)
		return permission["rsid"] == resourceID && (scope == "" || slices.Contains(scopes, any(scope)))
	})
}

// IsOwn reports whether a token is that of the client's service account.
func (c *Client) IsOwn(t Token) bool {
	s := c.session.Load()
	return s != nil && s.subject != "" && t.Claim("sub") == s.subject || t.Claim("client_id") == c.config.ClientID
}

// AskForUser asks whether the holder of an access token has a scope of a resource.
// It returns the RPT, or nil for a denial. An RPT means only that something was
// granted to somebody: the caller checks what, and to whom.
func (c *Client) AskForUser(ctx context.Context, accessToken, resourceID, scope string, claims Claims) (*Token, error) {
	// Keycloak reads subject_token only from a client that sends its secret.
	form := url.Values{"subject_token": {accessToken}, "permission": {resourceID + "#" + scope}}
	rpt, err := c.ask(ctx, c.asClient, form, claims)
	switch r := refusal(err); {
	case r.Status == http.StatusBadRequest && (r.Code == "unauthorized_client" || r.Code == "invalid_grant"):
		return nil, fmt.Errorf("%w: Keycloak does not accept subject.token (%.200s): it must be a live access token, issued under the backend's url",
			adapters.RequestIncomplete, r.Description)
	default:
		return rpt, err
	}
}

// AskForAccount is AskForUser for the service account, and for resources that have no scopes.
func (c *Client) AskForAccount(ctx context.Context, claims Claims, resourceIDs ...string) (*Token, error) {
	return c.ask(ctx, c.asAccount, url.Values{"permission": resourceIDs}, claims)
}

func (c *Client) ask(ctx context.Context, send func(context.Context, call) error, form url.Values, claims Claims) (*Token, error) {
	form.Set("grant_type", "urn:ietf:params:oauth:grant-type:uma-ticket")
	form.Set("audience", c.config.ClientID)
	if len(claims) > 0 {
		var text bytes.Buffer
		encoder := json.NewEncoder(&text)
		encoder.SetEscapeHTML(false)
		if err := encoder.Encode(claims); err != nil || text.Len() > maxClaims {
			return nil, fmt.Errorf("%w: the request comes to %d bytes of claims, and Keycloak takes %d", adapters.RequestIncomplete, text.Len(), maxClaims)
		}
		form.Set("claim_token", base64.RawURLEncoding.EncodeToString(text.Bytes()))
		form.Set("claim_token_format", "urn:ietf:params:oauth:token-type:jwt")
	}
	var answer struct {
		RPT string `json:"access_token"`
	}
	err := send(ctx, call{doing: "ask for the permission", method: http.MethodPost, url: c.tokenURL(), form: form, out: &answer})
	switch r := refusal(err); {
	case r.Status == http.StatusForbidden && r.Code == accessDenied && r.Description == "not_authorized":
		return nil, nil
	case r.Status == http.StatusForbidden && (r.Code == "" || r.Code == accessDenied):
		return nil, fmt.Errorf("%w: the answer is a 403, but not Keycloak's denial", adapters.PartialResult)
	case r.Code == "invalid_resource" || r.Code == "invalid_scope":
		return nil, fmt.Errorf("%w: Keycloak no longer has the resource or its scope", adapters.PolicyStale)
	case err != nil:
		return nil, err
	}
	rpt, ok := ReadToken(answer.RPT)
	if !ok || rpt.Claim("jti") == "" {
		return nil, fmt.Errorf("%w: the answer holds no RPT", adapters.PartialResult)
	}
	return &rpt, nil
}
