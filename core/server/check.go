package server

import (
	"bytes"
	"context"
	"errors"
	"net/http"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/writ/writ/envelope"
)

func (s *Server) mountCheck() error {
	s.handle("POST /v1/check", scopeCheck, s.check)
	s.handle("POST /v1/check/batch", scopeCheck, s.checkBatch)
	return nil
}

func (s *Server) check(w http.ResponseWriter, r *http.Request, from caller) error {
	return withBody(w, r, maxCheckBytes, func(body []byte) error {
		request, err := envelope.ParseRequest(body)
		if err != nil {
			return badRequest(err)
		}
		if request.System, err = from.resolveSystem(request.System); err != nil {
			return err
		}
		decision := s.hub.Check(r.Context(), request)
		return respond(w, http.StatusOK, func(buf *bytes.Buffer) error {
			appendEnvelope(buf, &decision)
			return nil
		})
	})
}

func (s *Server) checkBatch(w http.ResponseWriter, r *http.Request, from caller) error {
	return withBody(w, r, maxBatchBytes, func(body []byte) error {
		var batch struct {
			Requests *list `json:"requests"`
		}
		err := json.Unmarshal(bytes.TrimPrefix(body, []byte("\ufeff")), &batch, json.RejectUnknownMembers(true))
		if errors.Is(err, errBatchTooLarge) {
			return errBatchTooLarge
		}
		if err != nil || batch.Requests == nil {
			return badJSON(err, `the body must be {"requests": [...]}`)
		}
		items := make([]item, len(*batch.Requests))
		for i, raw := range *batch.Requests {
			items[i].request, items[i].err = envelope.ParseRequest(raw)
		}
		decisions, err := s.decideAll(r.Context(), from, items)
		if err != nil {
			return err
		}
		return respond(w, http.StatusOK, func(buf *bytes.Buffer) error {
			buf.WriteString(`{"decisions":[`)
			for i := range decisions {
				if i > 0 {
					buf.WriteByte(',')
				}
				appendEnvelope(buf, &decisions[i])
			}
			buf.WriteString("]}")
			return nil
		})
	})
}

func appendEnvelope(buf *bytes.Buffer, e *envelope.DecisionEnvelope) {
	const usualSize = 1024
	buf.Grow(usualSize)
	buf.Write(e.AppendJSON(buf.AvailableBuffer()))
}

var errBatchTooLarge = newHTTPError(http.StatusRequestEntityTooLarge, "too_large", "a batch holds at most %d requests", maxBatch)

// A list holds the items of a batch as raw JSON. Decoding fails as soon as there are too many.
type list []jsontext.Value

func (l *list) UnmarshalJSONFrom(dec *jsontext.Decoder) error {
	if tok, err := dec.ReadToken(); err != nil || tok.Kind() != '[' {
		return errors.Join(err, errors.New("expected a list"))
	}
	for dec.PeekKind() != ']' {
		if len(*l) == maxBatch {
			return errBatchTooLarge
		}
		raw, err := dec.ReadValue()
		if err != nil {
			return err
		}
		*l = append(*l, raw.Clone())
	}
	_, err := dec.ReadToken()
	return err
}

// An item is one request of a batch, or why it is not one.
type item struct {
	request envelope.Request
	err     error
}

// decideAll returns an envelope for each item. A malformed item fails alone, but
// one for a system that is not the caller's refuses the whole batch.
func (s *Server) decideAll(ctx context.Context, from caller, items []item) ([]envelope.DecisionEnvelope, error) {
	requests := make([]envelope.Request, 0, len(items))
	for i := range items {
		it := &items[i]
		var err error
		if it.request.System, err = from.resolveSystem(it.request.System); err != nil {
			return nil, err
		}
		if it.err == nil {
			requests = append(requests, it.request)
		}
	}
	decided := s.hub.CheckBatch(ctx, requests)
	if len(decided) == len(items) {
		return decided, nil
	}
	all := make([]envelope.DecisionEnvelope, len(items))
	for i, it := range items {
		if it.err != nil {
			all[i] = s.hub.Reject(ctx, it.request, it.err)
		} else {
			all[i], decided = decided[0], decided[1:]
		}
	}
	return all, nil
}
