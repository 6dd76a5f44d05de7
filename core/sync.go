package core

import (
	"context"
	"errors"

	"github.com/writ/writ/core/internal/folder"
)

// Synced is what Sync changed in one backend, for one system.
type Synced struct {
	System  string   `json:"system"`
	Backend string   `json:"backend"`
	Changes []string `json:"changes"`
}

// Sync brings the remote engines that the routes use in line with the manifests,
// or with dryRun only lists what that would change. It goes on after a backend
// that fails, and returns what it did along with the error.
//
// With a State, the engines get the systems and the data that it holds, under the same lock
// as any hub that is running. The state's own contents are not changed. If no state exists
// there, Sync uses the one that Dir was last served with, if any.
//
// What another state put in an engine is left there, with a warning among the changes.
func Sync(ctx context.Context, o Options, dryRun bool) (synced []Synced, err error) {
	return SyncWith(ctx, o, SyncOptions{DryRun: dryRun})
}

// SyncOptions qualify a sync.
type SyncOptions struct {
	// DryRun lists the changes, and makes none.
	DryRun bool
	// TakeOver names the systems for which the sync also removes and overwrites
	// what other states put in the engines.
	TakeOver []string
}

// SyncWith is Sync with options.
func SyncWith(ctx context.Context, o Options, how SyncOptions) (synced []Synced, err error) {
	o.Deployed = true
	d := readDeployment(o)
	defer func() { err = errors.Join(err, d.backends.Close()) }()
	if err := d.compileProblems().Err(); err != nil {
		return nil, err
	}
	syncer := folder.Syncer{Config: d.config, Backends: d.backends, Planner: d.planner, State: o.State, DryRun: how.DryRun, TakeOver: how.TakeOver}
	done, err := syncer.Sync(ctx, d.contents.Systems)
	return convert(done, func(s folder.Synced) Synced { return Synced(s) }), err
}
