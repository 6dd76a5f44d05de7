package core

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/writ/writ/core/internal/decisionlog"
	"github.com/writ/writ/core/internal/store"
	"github.com/writ/writ/manifests/document"
)

const (
	defaultLogTimeout  = 2 * time.Second
	defaultCheckpoint  = time.Second
	defaultRotateBytes = 128 << 20
)

// logSettings is the log section of writ.yaml.
type logSettings struct {
	decisionlog.Options
	// carryOn lets checks and changes go ahead when they cannot be logged.
	carryOn bool
	masks   masks
}

func (d *deployment) logSettings() (s logSettings, problems document.Problems) {
	n := d.root.Get("log")
	s.Durable, s.carryOn = n.Get("durable").Bool(), n.Get("on_failure").Text() == "continue"
	s.Timeout = duration(n.Get("timeout"), defaultLogTimeout, &problems)
	s.Interval = duration(n.Get("checkpoint"), defaultCheckpoint, &problems)
	s.RotateBytes = int64(number(n.Get("rotate_bytes"), defaultRotateBytes))
	s.KeepFiles = int(number(n.Get("keep_files"), 0))
	if key := n.Get("key"); key != nil {
		s.KeyFile = d.path(key.Text())
	}
	for _, field := range n.Get("mask").Items() {
		if err := s.masks.add(field.Text()); err != nil {
			problems.Add(field, "write one such as subject.email, or email for every scope", "%v", err)
		}
	}
	return s, problems
}

// number reads a setting that the schema has checked.
func number(n *document.Node, otherwise float64) float64 {
	if n != nil {
		_ = n.Decode(&otherwise)
	}
	return otherwise
}

// reviewLog reports what is wrong with the log's settings.
func (h *Hub) reviewLog() document.Problems {
	_, problems := h.deployment.logSettings()
	return problems
}

// logDir is the folder of a state's log.
func (d *deployment) logDir(state string) (string, error) {
	if !store.Shared(state) {
		return state, nil
	}
	if dir := os.Getenv("WRIT_LOG_DIR"); dir != "" {
		return dir, nil
	}
	if dir := d.root.Get("log").Get("dir"); dir != nil {
		return d.path(dir.Text()), nil
	}
	u, err := url.Parse(state)
	if err != nil {
		return "", errors.New("the state is not a valid PostgreSQL URL") // the cause would quote the password
	}
	base, err := userStateDir()
	if err != nil {
		return "", errors.New("there is no home folder for the decision log: set WRIT_LOG_DIR")
	}
	// Neither the user nor the password counts, so an auditor's own login finds the same log.
	q := u.Query()
	address := sha256.Sum256(fmt.Appendf(nil, "%q %q %q", strings.ToLower(cmp.Or(q.Get("host"), u.Hostname())),
		cmp.Or(q.Get("port"), u.Port(), "5432"), cmp.Or(q.Get("dbname"), strings.TrimPrefix(u.Path, "/"))))
	return filepath.Join(base, fmt.Sprintf("log-%x", address[:8])), nil
}
