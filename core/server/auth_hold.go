package server

import (
	"context"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/writ/writ/core"
)

// actAs runs a handler as the caller, for as long as the caller's key is valid.
func (s *Server) actAs(from caller, needs scope, h handler, w http.ResponseWriter, r *http.Request) error {
	if from.name == "" {
		return h(w, r, from)
	}
	ctx := core.WithActor(r.Context(), from.name)
	if from.key == "" {
		return h(w, r.WithContext(ctx), from)
	}
	// A check is short and changes nothing, so it is enough that the key is still valid once the body has been read.
	if needs == scopeCheck {
		r = r.WithContext(ctx)
		r.Body = &keyCheckedBody{ReadCloser: r.Body, ctx: ctx, keys: s.hub.Keys(), key: from.key}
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

// A keyCheckedBody returns an error at the end of the body if the sender's key is no longer valid.
type keyCheckedBody struct {
	io.ReadCloser
	ctx  context.Context
	keys *core.Keys
	key  string
}

func (b *keyCheckedBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if errors.Is(err, io.EOF) {
		if _, works := b.keys.Verify(b.ctx, b.key); !works {
			return n, errWrongKey
		}
	}
	return n, err
}
