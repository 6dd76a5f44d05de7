package console

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/writ/writ/core"
	"github.com/writ/writ/envelope"
)

const (
	recordsPerPage = 50
	mostPages      = 2000
	searchTime     = 30 * time.Second
)

type logView struct {
	// Kept is false for a hub with no log.
	Kept bool
	// Query has the fields of the search that are set.
	Query          url.Values
	Systems, Kinds []string
	Records        []*core.LogRecord
	Number         int
	// Newer and Older are the addresses of the next pages, or "".
	Newer, Older string
	Problem      string
}

func (c *Console) log(v *visit) error {
	page := logView{Kept: c.Hub.Log() != nil, Query: url.Values{}, Kinds: []string{"decision", "change", "search", "disagreement", "gap"}}
	for _, name := range []string{"id", "kind", "system", "subject", "action", "resource", "effect", "actor", "since", "until"} {
		if text := v.field(name); text != "" {
			page.Query.Set(name, text)
		}
	}
	for _, system := range c.Hub.Systems() {
		page.Systems = append(page.Systems, system.Manifest.Name)
	}
	status := http.StatusOK
	if page.Kept {
		if err := c.search(v, &page); err != nil {
			status, page.Problem = http.StatusBadRequest, err.Error()
		}
	}
	return c.render(v, status, "log", "Decision log", page)
}

// looseRef reads type:id, type: for all of a type, or an id alone.
func looseRef(text string) envelope.Ref {
	if typ, id, found := strings.Cut(text, ":"); found {
		return envelope.Ref{Type: typ, ID: id}
	}
	return envelope.Ref{ID: text}
}

// search fills in one page. Pages count from the moment of the first, so new records do not shift them.
func (c *Console) search(v *visit, page *logView) error {
	get := page.Query.Get
	since, sinceErr := readTime("the start", get("since"))
	until, untilErr := readTime("the end", get("until"))
	anchor, anchorErr := readTime("at", v.field("at"))
	number, err := strconv.Atoi(cmp.Or(v.field("page"), "1"))
	if err != nil || number < 1 || number > mostPages {
		return errors.New("the page must be from 1 to " + count(mostPages) + ": narrow the search to go further back")
	}
	if err := cmp.Or(sinceErr, untilErr, anchorErr); err != nil {
		return err
	}
	anchor = cmp.Or(anchor, time.Now().UTC())
	if until.IsZero() || anchor.Before(until) {
		until = anchor
	}
	to := func(number int) string {
		query := url.Values{"page": {strconv.Itoa(number)}, "at": {anchor.Format(time.RFC3339Nano)}}
		for name := range page.Query {
			query.Set(name, get(name))
		}
		return root + "log?" + query.Encode()
	}
	page.Number = number
	if number > 1 {
		page.Newer = to(number - 1)
	}

	ctx, cancel := context.WithTimeout(v.r.Context(), searchTime)
	defer cancel()
	skip := (number - 1) * recordsPerPage
	for record, err := range c.Hub.Log().Search(ctx, core.LogQuery{
		ID: strings.ToUpper(strings.TrimSpace(get("id"))), Kind: get("kind"), System: get("system"), Actor: get("actor"),
		Subject: looseRef(get("subject")), Action: get("action"), Resource: looseRef(get("resource")),
		Effect: envelope.Effect(get("effect")), Since: since, Until: until, NewestFirst: true,
	}) {
		switch {
		case errors.Is(err, context.DeadlineExceeded):
			page.Problem = "the search stopped after " + searchTime.String() + ", so older records may match too: writ log has no such limit"
		case err != nil:
			page.Problem = "some of the log cannot be read: " + err.Error()
		case skip > 0:
			skip--
		case len(page.Records) == recordsPerPage:
			page.Older = to(number + 1)
			return nil
		default:
			page.Records = append(page.Records, record)
		}
	}
	return nil
}

type decisionView struct {
	core.Explained
	// Again is what the caller asked, for the playground.
	Again question
}

func (c *Console) decision(v *visit) error {
	if c.Hub.Log() == nil {
		return refuse(http.StatusNotFound, "this hub keeps no decision log")
	}
	ctx, cancel := context.WithTimeout(v.r.Context(), searchTime)
	defer cancel()
	x, err := c.Hub.Log().Explain(ctx, v.r.PathValue("id"))
	switch {
	case errors.Is(err, core.ErrNotLogged):
		return refuse(http.StatusNotFound, "no decision in the log has that id")
	case errors.Is(err, context.DeadlineExceeded):
		return refuse(http.StatusGatewayTimeout, "the log took more than %s to search: the command line has no such limit", searchTime)
	case err != nil:
		return err
	}
	again := questionOf(x.Record.Request(), x.Record.Envelope.Provenance.DecisionTime)
	return c.render(v, http.StatusOK, "decision", "Decision", decisionView{x, again})
}
