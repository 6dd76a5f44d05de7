package console

import (
	"errors"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/writ/writ/core"
	"github.com/writ/writ/manifests/document"
)

type revocationsView struct {
	// Issuers are those that writ.yaml lists one by one.
	Issuers []string
	// Request and Kind are the form, as it was refused.
	Request       core.RevocationRequest
	Kind, Problem string
	// Done is the revocation that was just made or lifted, or nil.
	Done *core.Revocation
	// Show is "", "standing" or "pending".
	Show        string
	Revocations []core.Revocation
	Older       string
}

func (c *Console) revocations(v *visit) error {
	var page revocationsView
	if done, err := c.Hub.Revocation(v.field("done")); err == nil {
		page.Done = &done
	}
	return c.listRevocations(v, http.StatusOK, page)
}

func (c *Console) listRevocations(v *visit, status int, page revocationsView) error {
	for _, issuer := range c.Hub.Section("issuers").Items() {
		if address := issuer.Get("url").Text(); address != "" {
			page.Issuers = append(page.Issuers, address)
		}
	}
	if page.Request.Issuer == "" && len(page.Issuers) == 1 {
		page.Request.Issuer = page.Issuers[0]
	}
	page.Show = v.field("show")
	q := core.RevocationQuery{Standing: page.Show == "standing", Pending: page.Show == "pending", Limit: recordsPerPage}
	q.Before, _ = strconv.ParseUint(v.field("before"), 10, 64) // anything else is the first page
	page.Revocations = c.Hub.Revocations(q)
	if len(page.Revocations) >= q.Limit {
		q.Before, q.Limit = page.Revocations[len(page.Revocations)-1].Revision, 1
		if len(c.Hub.Revocations(q)) > 0 {
			page.Older = root + "revocations?" + url.Values{"show": {page.Show}, "before": {strconv.FormatUint(q.Before, 10)}}.Encode()
		}
	}
	return c.render(v, status, "revocations", "Revocations", page)
}

func (c *Console) revoke(v *visit) error {
	page := revocationsView{Kind: v.field("kind"), Request: core.RevocationRequest{
		Issuer: strings.TrimSpace(v.field("issuer")), Suspend: v.field("suspend") != "", Reason: v.field("reason"), Entitlement: v.field("entitlement"),
	}}
	r := &page.Request
	// A space that was pasted along with a name would revoke nobody, and look as if it had.
	switch name := strings.TrimSpace(v.field("name")); page.Kind {
	case "session":
		r.Session = name
	case "subject":
		r.Subject = name
	case "organization":
		r.Organization = name
	}
	for role := range strings.SplitSeq(v.field("roles"), ",") {
		role = strings.TrimSpace(role)
		if role != "" {
			r.Roles = append(r.Roles, role)
		}
	}
	done, err := c.Hub.Revoke(v.r.Context(), *r)
	return c.changed(v, page, done, err)
}

func (c *Console) lift(v *visit) error {
	done, err := c.Hub.LiftRevocation(v.r.Context(), v.field("id"))
	return c.changed(v, revocationsView{}, done, err)
}

// changed answers with a redirect, so that reloading the page does not repeat the change.
func (c *Console) changed(v *visit, page revocationsView, done core.Revocation, err error) error {
	if _, refused := errors.AsType[document.Problems](err); refused || errors.Is(err, core.ErrNotFound) {
		page.Problem = err.Error()
		return c.listRevocations(v, http.StatusBadRequest, page)
	} else if err != nil {
		return err
	}
	return v.redirect(root + "revocations?done=" + url.QueryEscape(done.ID))
}
