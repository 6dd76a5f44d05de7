package server

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/writ/writ/core/server/internal/fastpath"
)

// ServeOptions says how to serve a listener.
type ServeOptions struct {
	// TLS, when set, makes it HTTPS.
	TLS *tls.Config
	// Grace is how long the requests in progress may take once the context has ended.
	Grace time.Duration
	// DisableFastPath has net/http serve every request. Otherwise a smaller loop serves checks over plain HTTP/1.1.
	DisableFastPath bool
}

// Serve answers HTTP/1.1 and HTTP/2 until ctx ends, and closes the listener. It
// bounds slow clients, and answers a check at less cost than an http.Server would.
func (s *Server) Serve(ctx context.Context, listener net.Listener, options ServeOptions) error {
	logger := s.options.Logger
	var protocols http.Protocols
	protocols.SetHTTP1(true)
	protocols.SetHTTP2(true)
	protocols.SetUnencryptedHTTP2(true)
	server := &http.Server{
		Handler: s, TLSConfig: options.TLS, Protocols: &protocols, ErrorLog: slog.NewLogLogger(logger.Handler(), slog.LevelWarn),
		ReadHeaderTimeout: 10 * time.Second, ReadTimeout: 30 * time.Second, WriteTimeout: 2 * time.Minute, IdleTimeout: 2 * time.Minute,
		MaxHeaderBytes: 256 << 10, HTTP2: &http.HTTP2Config{WriteByteTimeout: 30 * time.Second},
	}
	failed, drain := make(chan error, 1), func(context.Context) error { return nil }
	switch {
	case options.TLS != nil:
		go func() { failed <- server.ServeTLS(listener, "", "") }()
	case options.DisableFastPath:
		go func() { failed <- server.Serve(listener) }()
	default:
		fast := fastpath.Listen(listener, server, isCheck)
		drain = fast.Drain
		go func() { failed <- server.Serve(fast) }()
	}
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	logger.Info("stopping")
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), options.Grace)
	defer cancel()
	if errors.Join(server.Shutdown(ctx), drain(ctx)) != nil {
		logger.Warn("cutting off the requests that are still in progress", "after", options.Grace.String())
		return server.Close()
	}
	return nil
}

// isCheck reports whether a path is one of the check routes, which the fast path serves.
func isCheck(path string) bool {
	if rest, named := strings.CutPrefix(path, "/systems/"); named {
		path = rest[max(strings.IndexByte(rest, '/'), 0):]
	}
	return path == "/v1/check" || path == "/v1/check/batch" || path == "/access/v1/evaluation" || path == "/access/v1/evaluations"
}
