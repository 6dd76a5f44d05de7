package main

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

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

// A hubCall is one request to a hub.
type hubCall struct {
	method string
	// path is under /v1/, and is escaped already.
	path    string
	query   url.Values
	ifMatch string
	body    []byte
}

// A hubReply is whatever answered, which may not be a hub.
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
func (f *remoteFlags) call(ctx context.Context, c hubCall) (reply hubReply, err error) {
	const maxReplyBytes = 256 << 20
	hub, err := url.Parse(cmp.Or(f.url, os.Getenv("WRIT_URL"), "http://"+defaultAddress))
	if err != nil || hub.Scheme != "http" && hub.Scheme != "https" || hub.Host == "" {
		return reply, errors.New("the hub's URL must start with http:// or https://")
	}
	key := strings.TrimSpace(cmp.Or(os.Getenv("WRIT_KEY"), os.Getenv("WRIT_ADMIN_KEY")))
	if key == "" {
		return reply, errors.New("set WRIT_KEY to one of the hub's keys")
	}
	client, err := f.client()
	if err != nil {
		return reply, err
	}
	defer client.CloseIdleConnections()
	hub = hub.JoinPath("v1", c.path)
	hub.RawQuery = c.query.Encode()
	request, err := http.NewRequestWithContext(ctx, c.method, hub.String(), bytes.NewReader(c.body))
	if err != nil {
		return reply, err
	}
	request.Header.Set("Authorization", "Bearer "+key)
	request.Header.Set("Content-Type", "application/json")
	if c.ifMatch != "" {
		request.Header.Set("If-Match", c.ifMatch)
	}
	response, err := client.Do(request)
	if err != nil {
		return reply, fmt.Errorf("reach the hub, or name another with --url: %w", err)
	}
	defer response.Body.Close()
	reply = hubReply{host: hub.Host, status: response.StatusCode}
	if reply.body, err = io.ReadAll(io.LimitReader(response.Body, maxReplyBytes)); err != nil {
		return reply, fmt.Errorf("read the hub's answer: %w", err)
	}
	return reply, nil
}

func (f *remoteFlags) client() (*http.Client, error) {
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
	// A redirect would turn the PUT into a GET, whose 200 would read as success.
	stay := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return &http.Client{Transport: transport, CheckRedirect: stay, Timeout: 16 * time.Minute}, nil
}
