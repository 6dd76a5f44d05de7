package config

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

// Log is the log section of writ.yaml.
type Log struct {
	decisionlog.Options
	// FailOpen lets checks and changes go ahead when they cannot be logged.
	FailOpen bool
	Masks    Masks
}

func (c *Config) readLog() (problems document.Problems) {
	s := &c.Log
	n := c.Root.Get("log")
	s.Durable, s.FailOpen = n.Get("durable").Bool(), n.Get("on_failure").Text() == "continue"
	s.Timeout = duration(n.Get("timeout"), defaultLogTimeout, &problems)
	s.Interval = duration(n.Get("checkpoint"), defaultCheckpoint, &problems)
	s.RotateBytes = int64(number(n.Get("rotate_bytes"), defaultRotateBytes))
	s.KeepFiles = int(number(n.Get("keep_files"), 0))
	if key := n.Get("key"); key != nil {
		s.KeyFile = c.Path(key.Text())
	}
	for _, field := range n.Get("mask").Items() {
		if err := s.Masks.add(field.Text()); err != nil {
			problems.Add(field, "write one such as subject.email, or email for every scope", "%v", err)
		}
	}
	return problems
}

// FindLog returns the folder of a state's log. It reads only log.dir from writ.yaml,
// since an auditor may lack the secrets that the rest of the file names.
func FindLog(o Options, state string) (string, error) {
	c := &Config{}
	var err error
	if c.Dir, err = filepath.Abs(o.Dir); err == nil {
		_ = c.read(&o, new(document.Problems))
	}
	return c.LogDir(state)
}

// LogDir is the folder of a state's log.
func (c *Config) LogDir(state string) (string, error) {
	if !store.Shared(state) {
		return state, nil
	}
	if dir := os.Getenv("WRIT_LOG_DIR"); dir != "" {
		return dir, nil
	}
	if dir := c.Root.Get("log").Get("dir"); dir != nil {
		return c.Path(dir.Text()), nil
	}
	u, err := url.Parse(state)
	if err != nil {
		return "", errors.New("the state is not a valid PostgreSQL URL") // the cause would quote the password
	}
	base, err := UserStateDir()
	if err != nil {
		return "", errors.New("there is no home folder for the decision log: set WRIT_LOG_DIR")
	}
	// Neither the user nor the password counts, so an auditor's own login finds the same log.
	q := u.Query()
	address := sha256.Sum256(fmt.Appendf(nil, "%q %q %q", strings.ToLower(cmp.Or(q.Get("host"), u.Hostname())),
		cmp.Or(q.Get("port"), u.Port(), "5432"), cmp.Or(q.Get("dbname"), strings.TrimPrefix(u.Path, "/"))))
	return filepath.Join(base, fmt.Sprintf("log-%x", address[:8])), nil
}

var maskScopes = []manifests.Scope{manifests.ScopeSubject, manifests.ScopeResource, manifests.ScopeAction, manifests.ScopeContext}

// Masks are the fields whose values stay out of the log.
type Masks []manifests.Field

// add reads "scope.name", or "name" for every scope.
func (m *Masks) add(text string) error {
	scopes := maskScopes
	if scope, name, dotted := strings.Cut(text, "."); dotted {
		if !slices.Contains(maskScopes, manifests.Scope(scope)) || name == "" {
			return fmt.Errorf("%.80q is not a field of subject, resource, action or context", text)
		}
		scopes, text = []manifests.Scope{manifests.Scope(scope)}, name
		if scope != string(manifests.ScopeContext) {
			text = strings.TrimPrefix(strings.TrimPrefix(text, "properties."), "attributes.")
		}
	}
	// A path into an attribute masks all of it.
	outer, _, _ := strings.Cut(text, ".")
	for _, scope := range scopes {
		for _, name := range slices.Compact([]string{text, outer}) {
			*m = append(*m, manifests.Field{Scope: scope, Name: name})
		}
	}
	return nil
}

// Hides reports whether a field is masked.
func (m Masks) Hides(scope manifests.Scope, name string) bool {
	return slices.Contains(m, manifests.Field{Scope: scope, Name: name})
}

// ReviewMasks warns of each mask that is nearly, but not quite, the name of a field: it would hide nothing.
// Any other name may be that of a property which no manifest declares.
func (c *Config) ReviewMasks(systems []*manifests.System) (warnings document.Problems) {
	fields := c.Root.Get("log").Get("mask").Items()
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
		var m Masks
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
