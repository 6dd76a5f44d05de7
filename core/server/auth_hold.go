package server

import (
	"context"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/writ/writ/core"
)

// actAs has a handler answer a request in its caller's name, for as long as the caller's key works.
func (s *Server) actAs(from caller, needs scope, h handler, w http.ResponseWriter, r *http.Request) error {
	if from.name == "" {
		return h(w, r, from)
	}
	ctx := core.WithActor(r.Context(), from.name)
	if from.key == "" {
		return h(w, r.WithContext(ctx), from)
	}
	// A check changes nothing and is soon over, so it is enough that the key works when the whole of it has come.
	if needs == scopeCheck {
		r = r.WithContext(ctx)
		r.Body = &keyedBody{ReadCloser: r.Body, ctx: ctx, keys: s.hub.Keys(), key: from.key}
		return h(w, r, from)
	}
	ctx, release := s.hub.Keys().Hold(ctx, from.key)
	defer release()
	cut := make(chan struct{})
	stop := context.AfterFunc(ctx, func() {
		defer close(cut)
		if errors.Is(context.Cause(ctx), core.ErrKeyEnded) {
			_ = http.NewResponseController(w).SetReadDeadline(time.Now()) // some writers have no deadline to move
		}
	})
	err := h(w, r.WithContext(ctx), from)
	if !stop() {
		<-cut
	}
	if err != nil && errors.Is(context.Cause(ctx), core.ErrKeyEnded) {
		return errWrongKey
	}
	return err
}

// A keyedBody fails at its end if its sender's key has stopped working by then.
type keyedBody struct {
	io.ReadCloser
	ctx  context.Context
	keys *core.Keys
	key  string
}

func (b *keyedBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if errors.Is(err, io.EOF) {
		if _, works := b.keys.Verify(b.ctx, b.key); !works {
			return n, errWrongKey
		}
	}
	return n, err
}
