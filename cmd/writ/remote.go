package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/writ/writ/internal/hubhttp"
	"github.com/writ/writ/manifests/document"
)

// remoteFlags are the flags of every command that calls a running hub.
type remoteFlags struct {
	url, caCert string
	json        bool
}

func (f *remoteFlags) register(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&f.url, "url", "", "the hub (default $WRIT_URL, or http://"+defaultAddress+")")
	flags.StringVar(&f.caCert, "ca-cert", "", "trust only the PEM certificates in this file")
	flags.BoolVar(&f.json, "json", false, "print JSON, for programs")
}

// A hubReply is a response, which may have come from something other than a hub.
type hubReply struct {
	host   string
	status int
	body   []byte
}

func (r hubReply) notAHub() error {
	return fmt.Errorf("%s does not answer like a hub: its status was %d", r.host, r.status)
}

func (r hubReply) refused(why string) error {
	return fmt.Errorf("the hub answered %d: %s", r.status, why)
}

// call sends a request, with the key, to the hub that the flags or the environment name.
func (f *remoteFlags) call(ctx context.Context, request hubhttp.Request) (reply hubReply, err error) {
	const maxReplyBytes, timeout = 256 << 20, 16 * time.Minute
	transport, err := f.transport()
	if err != nil {
		return reply, err
	}
	defer transport.CloseIdleConnections()
	key := strings.TrimSpace(cmp.Or(os.Getenv("WRIT_KEY"), os.Getenv("WRIT_ADMIN_KEY")))
	hub, err := hubhttp.New(cmp.Or(f.url, os.Getenv("WRIT_URL"), "http://"+defaultAddress), key, transport)
	if err != nil {
		return reply, err
	}
	if key == "" {
		return reply, errors.New("set WRIT_KEY to one of the hub's keys")
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	response, err := hub.Do(ctx, request)
	if err != nil {
		return reply, fmt.Errorf("reach the hub, or name another with --url: %w", err)
	}
	defer response.Body.Close()
	reply = hubReply{host: response.Request.URL.Host, status: response.StatusCode}
	if reply.body, err = io.ReadAll(io.LimitReader(response.Body, maxReplyBytes)); err != nil {
		return reply, fmt.Errorf("read the hub's answer: %w", err)
	}
	return reply, nil
}

// askHub decodes a response with the status 200, and returns an error for any other.
func askHub[T any](ctx context.Context, f *remoteFlags, request hubhttp.Request) (answer T, err error) {
	var failure struct{ Error string }
	reply, err := f.call(ctx, request)
	switch {
	case err != nil:
		return answer, err
	case reply.status == http.StatusOK && json.Unmarshal(reply.body, &answer) == nil:
		return answer, nil
	case json.Unmarshal(reply.body, &failure) == nil && failure.Error != "":
		return answer, reply.refused(failure.Error)
	}
	return answer, reply.notAHub()
}

func (f *remoteFlags) transport() (*http.Transport, error) {
	transport := http.DefaultTransport.(*http.Transport).Clone()
	if f.caCert != "" {
		pem, err := document.ReadPEM(f.caCert)
		if err != nil {
			return nil, err
		}
		transport.TLSClientConfig = &tls.Config{RootCAs: x509.NewCertPool(), MinVersion: tls.VersionTLS12}
		if !transport.TLSClientConfig.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("%s holds no PEM certificate", f.caCert)
		}
	}
	return transport, nil
}
