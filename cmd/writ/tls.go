package main

import (
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/writ/writ/manifests/document"
)

// serverTLS returns nil when neither file is given.
func serverTLS(certFile, keyFile string, logger *slog.Logger) (*tls.Config, error) {
	if certFile == "" && keyFile == "" {
		return nil, nil
	}
	if certFile == "" || keyFile == "" {
		return nil, errors.New("give both --tls-cert and --tls-key")
	}
	first, err := readKeyPair(certFile, keyFile)
	if err != nil {
		return nil, fmt.Errorf("read --tls-cert and --tls-key: %w", err)
	}
	var mu sync.Mutex
	current, read, failing := &first, time.Now(), false
	renewed := func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
		mu.Lock()
		defer mu.Unlock()
		if time.Since(read) > time.Second {
			next, err := readKeyPair(certFile, keyFile)
			if err == nil {
				current = &next
			} else if !failing {
				logger.Warn("keeping the last good TLS certificate", "cause", err)
			}
			read, failing = time.Now(), err != nil
		}
		return current, nil
	}
	return &tls.Config{MinVersion: tls.VersionTLS12, GetCertificate: renewed}, nil
}

func readKeyPair(certFile, keyFile string) (tls.Certificate, error) {
	chain, err := document.ReadPEM(certFile)
	if err != nil {
		return tls.Certificate{}, err
	}
	key, err := document.ReadPEM(keyFile)
	if err != nil {
		return tls.Certificate{}, err
	}
	return tls.X509KeyPair(chain, key)
}
