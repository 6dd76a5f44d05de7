package main

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/writ/writ/core"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

func logCommands() []*cobra.Command {
	return []*cobra.Command{logCommand(), explainCommand(), replayCommand()}
}

// logFlags are the flags of every command that reads a decision log.
type logFlags struct {
	hubFlags
	state string
}

func (f *logFlags) register(cmd *cobra.Command) {
	registerState(cmd, &f.state)
	flags := cmd.Flags()
	flags.StringVarP(&f.dir, "dir", "d", ".", "the folder of manifests and writ.yaml")
	flags.BoolVar(&f.json, "json", false, "print JSON, for programs")
}

func (f *logFlags) open() (_ *core.Log, err error) {
	o := f.options()
	if o.State, err = statePlace(f.state, f.dir); err != nil {
		return nil, err
	}
	return core.OpenLog(o)
}

// queryFlags filter records.
type queryFlags struct {
	core.LogQuery
	subject, resource, effect, since, until string
}

func (f *queryFlags) register(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&f.subject, "subject", "", "only this subject: TYPE:ID, TYPE: or ID")
	flags.StringVar(&f.resource, "resource", "", "only this resource: TYPE:ID, TYPE: or ID")
	flags.StringVar(&f.Action, "action", "", "only this action")
	flags.StringVar(&f.effect, "effect", "", "only allow, or only deny")
	flags.StringVar(&f.System, "system", "", "only this system")
	flags.StringVar(&f.Actor, "actor", "", "only records of the key with this name")
	flags.StringVar(&f.since, "since", "", "from this time on: 2026-03-02T21:00:00Z, 2026-03-02, or a duration ago such as 90m")
	flags.StringVar(&f.until, "until", "", "before this time")
}

func (f *queryFlags) query() (q core.LogQuery, err error) {
	ref := func(text string) envelope.Ref {
		if typ, id, ok := strings.Cut(text, ":"); ok {
			return envelope.Ref{Type: typ, ID: id}
		}
		return envelope.Ref{ID: text}
	}
	q = f.LogQuery
	q.Subject, q.Resource, q.Effect = ref(f.subject), ref(f.resource), envelope.Effect(f.effect)
	if !slices.Contains([]envelope.Effect{"", envelope.Allow, envelope.Deny}, q.Effect) {
		return q, fmt.Errorf("--effect is allow or deny, not %q", f.effect)
	}
	if q.Since, err = pastTime("--since", f.since); err == nil {
		q.Until, err = pastTime("--until", f.until)
	}
	return q, err
}

func pastTime(flag, text string) (time.Time, error) {
	if text == "" {
		return time.Time{}, nil
	}
	if ago, err := time.ParseDuration(text); err == nil {
		return time.Now().Add(-ago.Abs()), nil
	}
	if day, err := time.Parse(time.DateOnly, text); err == nil {
		return day, nil
	}
	at, err := manifests.ParseTime(text)
	if err != nil {
		return at, fmt.Errorf("%s %w, a date, or a duration such as 90m", flag, err)
	}
	return at, nil
}

func logCommand() *cobra.Command {
	var f logFlags
	var filters queryFlags
	var limit uint
	kinds := []string{"decision", "change", "search", "disagreement", "gap", "checkpoint"}
	cmd := &cobra.Command{
		Use: "log", Short: "List the decision log's records, oldest first", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			q, err := filters.query()
			if err != nil {
				return err
			}
			if q.Kind != "" && !slices.Contains(kinds, q.Kind) {
				return fmt.Errorf("--kind is one of %s, not %q", strings.Join(kinds, ", "), q.Kind)
			}
			log, err := f.open()
			if err != nil {
				return err
			}
			var newest []*core.LogRecord
			var problem error
			q.NewestFirst = limit > 0
			for r, err := range log.Search(cmd.Context(), q) {
				if err != nil {
					problem = cmp.Or(problem, err)
				} else if limit == 0 {
					printRecord(cmd.OutOrStdout(), r, f.json)
				} else {
					newest = append(newest, r)
					if uint(len(newest)) == limit {
						break
					}
				}
			}
			for _, r := range slices.Backward(newest) {
				printRecord(cmd.OutOrStdout(), r, f.json)
			}
			return problem
		},
	}
	f.register(cmd)
	filters.register(cmd)
	cmd.Flags().StringVar(&filters.Kind, "kind", "", "only records of one kind: "+strings.Join(kinds, ", "))
	cmd.Flags().UintVarP(&limit, "limit", "n", 0, "only this many of the newest records")
	cmd.AddCommand(verifyLogCommand())
	return cmd
}

func printRecord(w io.Writer, r *core.LogRecord, asJSON bool) {
	if asJSON {
		fmt.Fprintf(w, "%s\n", r.Line)
	} else {
		fmt.Fprintln(w, recordLine(r))
	}
}

func recordLine(r *core.LogRecord) string {
	what := r.Kind
	switch e := r.Envelope; r.Kind {
	case "decision":
		what = fmt.Sprintf("%s  %s  %s", e.ID, formatEffect(e), formatCheck(e))
	case "disagreement":
		what = fmt.Sprintf("%s  %s  %s, but the shadow %s said %s", e.ID, formatEffect(e), formatCheck(e), r.Shadow.Provenance.Backend, formatEffect(r.Shadow))
	case "change":
		what = strings.TrimSpace(r.Change.Kind + " " + r.Change.System)
		if r.Change.Revision > 0 {
			what += fmt.Sprintf(", revision %d", r.Change.Revision)
		}
	case "search":
		what = fmt.Sprintf("search %s %s", r.Search.System, r.Search.Detail)
	case "gap":
		what = fmt.Sprintf("the log could not be written: %d denied, %d went ahead unlogged", r.Denied, r.Unlogged)
	}
	if r.Actor != "" {
		what += "  by " + r.Actor
	}
	return oneLine(r.Time.Format("2006-01-02T15:04:05.000Z07:00") + "  " + what)
}

func verifyLogCommand() *cobra.Command {
	var f logFlags
	var publicKey string
	cmd := &cobra.Command{
		Use: "verify", Short: "Check that no record was edited, removed, added or moved", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			log, err := f.open()
			if err != nil {
				return err
			}
			chains, err := log.Verify(cmd.Context(), publicKey)
			if err != nil {
				return err
			}
			intact := !slices.ContainsFunc(chains, func(c core.LogChain) bool { return c.Problem != "" })
			if f.json {
				err = printJSON(cmd.OutOrStdout(), struct {
					Intact bool            `json:"intact"`
					Folder string          `json:"folder"`
					Chains []core.LogChain `json:"chains"`
				}{intact, log.Dir(), chains})
			} else {
				printChains(cmd.OutOrStdout(), log.Dir(), chains, intact)
			}
			if err == nil && !intact {
				return errDeniedOrFailed
			}
			return err
		},
	}
	f.register(cmd)
	cmd.Flags().StringVar(&publicKey, "public-key", "", "a PEM file of the keys to trust, instead of the one in the log's folder")
	return cmd
}

func printChains(w io.Writer, dir string, chains []core.LogChain, intact bool) {
	for _, c := range chains {
		if c.Problem != "" {
			fmt.Fprintf(w, "chain %d: TAMPERED: %s\n", c.Chain, oneLine(c.Problem))
			continue
		}
		fmt.Fprintf(w, "chain %d: ok, %d records in %s, %d of them signed checkpoints\n", c.Chain, c.Records, plural(c.Files, "file"), c.Checkpoints)
		note := func(applies bool, format string, args ...any) {
			if applies {
				fmt.Fprintf(w, "  "+format+"\n", args...)
			}
		}
		note(c.Torn > 0, "torn tail: the last %d bytes are not a whole record, as after a crash", c.Torn)
		note(!c.Closed, "not closed: its hub is running or has crashed; records not yet signed: %d", c.Unsigned)
		note(c.Crashes > 0, "restarts after a crash: %d", c.Crashes)
		note(c.Gaps > 0, "gaps while the log could not be written: %d; see writ log --kind gap", c.Gaps)
		note(c.Retired > 0, "old files that the hub has retired: %d", c.Retired)
	}
	if intact {
		fmt.Fprintf(w, "the log in %s is intact\n", oneLine(dir))
	} else {
		fmt.Fprintf(w, "the log in %s was changed after it was written\n", oneLine(dir))
	}
}
