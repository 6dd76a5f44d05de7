package keycloak

import (
	"context"
	"net/url"

	"github.com/go-resty/resty/v2"
)

// RequestRPT makes the uma-ticket grant, with the account's client as the audience, and returns the RPT.
// The form has the permissions and claims. The user of its subject_token is judged, or with none the account.
//
// It is raw because gocloak always sends a bearer token, and Keycloak then
// ignores subject_token and judges the account in the user's place.
func (c *Client) RequestRPT(ctx context.Context, form url.Values) (rpt string, err error) {
	var answer struct {
		RPT string `json:"access_token"`
	}
	post := func(r *resty.Request) error {
		r.SetFormDataFromValues(form).SetResult(&answer)
		r.SetFormData(map[string]string{"grant_type": "urn:ietf:params:oauth:grant-type:uma-ticket", "audience": c.config.ClientID})
		_, err := r.Post(c.config.URL + "/realms/" + escape(c.config.Realm) + "/protocol/openid-connect/token")
		return err
	}
	if form.Has("subject_token") {
		err = c.send(ctx, &exchange{adjust: c.authenticate}, func(ctx context.Context) error { return post(c.api.GetRequest(ctx)) })
	} else {
		err = c.do(ctx, nil, func(ctx context.Context, token string) error { return post(c.api.GetRequest(ctx).SetAuthToken(token)) })
	}
	return answer.RPT, err
}
