package fault

import (
	"context"
	"fmt"
	"log/slog"
	"os"
)

// Watch returns the logger to give the plugin host, which names each child that it starts there.
func (p *Process) Watch() *slog.Logger { return slog.New(watcher{slog.DiscardHandler, p}) }

type watcher struct {
	slog.Handler
	site *Process
}

func (watcher) Enabled(context.Context, slog.Level) bool { return true }

func (w watcher) Handle(_ context.Context, r slog.Record) error {
	for a := range r.Attrs {
		var pid int
		if _, err := fmt.Sscan(a.Value.String(), &pid); err == nil && pid > 0 && r.Message == "plugin started" && a.Key == "pid" {
			if child, err := os.FindProcess(pid); err == nil {
				w.site.Started(child)
			}
		}
	}
	return nil
}
