package core

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/writ/writ/core/internal/decisionlog"
	"github.com/writ/writ/core/internal/store"
	"github.com/writ/writ/manifests"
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

// reviewMasks warns of each mask that is nearly, but not quite, the name of a field: it would hide nothing.
// Any other name may be that of a property which no manifest declares.
func (h *Hub) reviewMasks(systems []*manifests.System) (warnings document.Problems) {
	fields := h.deployment.root.Get("log").Get("mask").Items()
	if len(fields) == 0 {
		return nil
	}
	names := map[string]bool{"id": true}
	declare := func(attributes map[string]manifests.Type) {
		for name := range attributes {
			names[name] = true
		}
	}
	for _, system := range systems {
		declare(system.Context)
		for _, t := range system.Subjects {
			declare(t.Attributes)
		}
		for a := range system.Actions() {
			declare(a.Attributes)
			declare(system.Types[a.Type].Attributes)
		}
	}
	for _, field := range fields {
		var m masks
		if m.add(field.Text()) != nil || slices.ContainsFunc(m, func(f manifests.Field) bool { return names[f.Name] }) {
			continue
		}
		if name := m[0].Name; strings.ContainsAny(name, "*, ") {
			warnings.Warn(field, "list each field by its name", "the mask %.80q is taken as one name, and hides nothing", field.Text())
		} else if suggestion := document.Suggest(name, maps.Keys(names)); strings.HasPrefix(suggestion, "did you mean") {
			warnings.Warn(field, suggestion, "no manifest has the field that the mask %.80q names", field.Text())
		}
	}
	return warnings
}
