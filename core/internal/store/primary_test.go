package store

import (
	"context"
	"errors"
	"io"
	"net/url"
	"testing"
	"time"

	"github.com/writ/writ/internal/testenv"
)

func TestOnlyThePrimaryIsBelieved(t *testing.T) {
	t.Parallel()
	primary := testenv.StartPostgres(t)
	writer := open(t, primary.URL, Options{})
	commit(t, writer, Change{Summary: Summary{Kind: "first"}})
	standby := primary.StartStandby()
	standby.AwaitReplayOf(primary)
	standby.PauseReplay()
	last := commit(t, writer, Change{Summary: Summary{Kind: "second"}}).Position()
	place := func(hosts, attrs string) string {
		return "postgres://postgres@" + hosts + "/postgres?target_session_attrs=" + attrs
	}

	t.Run("whatever the URL asks for", func(t *testing.T) {
		for _, attrs := range []string{"any", "standby", "prefer-standby", "read-only", "read-write", "primary"} {
			s := open(t, place(standby.Address()+","+primary.Address(), attrs), Options{ReadOnly: true})
			if head, err := s.Head(t.Context()); head != last {
				t.Errorf("%s: the head is %v (%v), want %v", attrs, head, err, last)
			}
			if _, err := Open(t.Context(), place(standby.Address(), attrs), Options{}); !errors.Is(err, errStandby) {
				t.Errorf("%s: opening the standby alone gave %v, want %v", attrs, err, errStandby)
			}
		}
	})

	t.Run("a reader gets a standby only by naming it alone", func(t *testing.T) {
		s := open(t, standby.URL, Options{ReadOnly: true})
		if revision, err := s.Export(t.Context(), io.Discard); revision != last.Revision-1 || err != nil {
			t.Errorf("the export is of revision %d (%v), want %d", revision, err, last.Revision-1)
		}
		link := testenv.NewLink(t, primary.URL)
		link.Cut()
		both := testenv.EditURL(t, link.URL+"&connect_timeout=1", func(u *url.URL) { u.Host += "," + standby.Address() })
		if _, err := Open(t.Context(), both, Options{ReadOnly: true}); err == nil {
			t.Error("with the primary away it opened, want an error")
		}
	})

	t.Run("read-write still passes over a primary that was made read-only", func(t *testing.T) {
		fenced := place(standby.Address()+","+primary.Address(), "read-write") + "&default_transaction_read_only=on"
		if _, err := Open(t.Context(), fenced, Options{ReadOnly: true}); err == nil {
			t.Error("it opened, want an error")
		}
	})

	t.Run("when a pooler moves open connections to a standby", func(t *testing.T) {
		pooler := testenv.NewPooler(t, primary)
		s, ctx := open(t, pooler.URL, Options{}), t.Context()
		for name, use := range map[string]func() error{
			"Head":   func() error { _, err := s.Head(ctx); return err },
			"Since":  func() error { _, err := s.Since(ctx, last); return err },
			"Load":   func() error { _, err := s.Load(ctx, nil); return err },
			"locked": func() error { _, err := s.locked(ctx, "a"); return err },
			"LockSystem": func() error {
				_, release, err := s.LockSystem(ctx, "a")
				if err == nil {
					release()
				}
				return err
			},
		} {
			must(t, use())
			pooler.MoveTo(standby)
			if err := use(); !errors.Is(err, errStandby) {
				t.Errorf("%s gave %v, want %v", name, err, errStandby)
			}
			pooler.MoveTo(primary)
			must(t, use())
		}
	})

	t.Run("a writer leaves a pooler that leads to a standby for the next host", func(t *testing.T) {
		pooler := testenv.NewPooler(t, primary)
		s := open(t, testenv.EditURL(t, pooler.URL, func(u *url.URL) { u.Host += "," + primary.Address() }), Options{})
		pooler.MoveTo(standby)
		testenv.Eventually(t, "a write succeeds", func() bool { return s.Write(t.Context(), "", func(*Tx) error { return nil }) == nil })
	})

	t.Run("a silent host does not hide the next from a caller with little time", func(t *testing.T) {
		link := testenv.NewLink(t, primary.URL)
		s := open(t, testenv.EditURL(t, link.URL, func(u *url.URL) { u.Host += "," + primary.Address() }), Options{ReadOnly: true})
		link.Cut()
		testenv.Eventually(t, "the head is read", func() bool {
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			_, err := s.Head(ctx)
			return err == nil
		})
	})
}
