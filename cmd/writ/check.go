package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/writ/writ/core"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

// requestFlags are the parts of a request that the arguments do not give.
type requestFlags struct {
	system, token, now string
	with               []string
}

func (f *requestFlags) register(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&f.system, "system", "", "the system, where several have the resource's type")
	flags.StringVar(&f.token, "token", "", "the subject's access token (or set WRIT_TOKEN)")
	flags.StringVar(&f.now, "now", "", "the time that policies see, such as 2026-03-02T21:00:00Z")
	flags.StringArrayVar(&f.with, "with", nil, "a property as SCOPE.NAME=YAML, such as subject.roles=[admin] or context.channel=web")
}

func (f *requestFlags) checkOptions() (o core.CheckOptions, err error) {
	if f.now != "" {
		if o.Now, err = manifests.ParseTime(f.now); err != nil {
			return o, fmt.Errorf("--now %w", err)
		}
	}
	return o, nil
}

func (f *requestFlags) request(subject envelope.Ref, action string, resource envelope.Ref) (envelope.Request, error) {
	r := envelope.Request{
		System:   f.system,
		Subject:  envelope.Subject{Type: subject.Type, ID: subject.ID, Token: cmp.Or(f.token, os.Getenv("WRIT_TOKEN")), Properties: map[string]any{}},
		Action:   envelope.Action{Name: action, Properties: map[string]any{}},
		Resource: envelope.Resource{Type: resource.Type, ID: resource.ID, Properties: map[string]any{}},
		Context:  map[string]any{},
	}
	scopes := map[string]map[string]any{"subject": r.Subject.Properties, "action": r.Action.Properties, "resource": r.Resource.Properties, "context": r.Context}
	for _, with := range f.with {
		field, text, _ := strings.Cut(with, "=")
		scope, name, _ := strings.Cut(field, ".")
		if scopes[scope] == nil || name == "" || text == "" {
			return r, fmt.Errorf("--with %q: write subject, action, resource or context, then .NAME=VALUE", with)
		}
		value, err := document.ParseOne("--with "+field, []byte(text))
		if err != nil {
			return r, err
		}
		scopes[scope][name] = value.JSON()
	}
	return r, nil
}

type checkFlags struct {
	hubFlags
	requestFlags
	requests string
	explain  bool
}

func checkCommand() *cobra.Command {
	var f checkFlags
	cmd := &cobra.Command{
		Use:   "check SUBJECT ACTION RESOURCE",
		Short: "Decide one check, or a file of them",
		Example: "  writ check user:ann read invoice:42 --explain\n" +
			"  writ check user:ann read invoice:42 --backend native,cedar,openfga\n" +
			"  writ check --requests requests.jsonl",
		RunE: f.run,
	}
	f.hubFlags.register(cmd)
	f.requestFlags.register(cmd)
	cmd.Flags().Lookup("backend").Usage += "; several, separated by commas, are shown side by side"
	cmd.Flags().StringVar(&f.requests, "requests", "", "a file of JSON requests, one per line, or - for standard input")
	cmd.Flags().BoolVar(&f.explain, "explain", false, "show each policy's result")
	for _, single := range []string{"with", "token"} {
		cmd.MarkFlagsMutuallyExclusive("requests", single)
	}
	return cmd
}

func (f *checkFlags) run(cmd *cobra.Command, args []string) error {
	options, err := f.checkOptions()
	if err != nil {
		return err
	}
	if f.requests != "" && len(args) == 0 {
		return f.withHubs(cmd, func(hubs []*core.Hub) error { return f.checkFile(cmd, hubs, options) })
	}
	if f.requests != "" || len(args) != 3 {
		return errors.New("give SUBJECT ACTION RESOURCE, as in user:ann read invoice:42, or else --requests FILE")
	}
	subject, subjectErr := envelope.ParseRef(args[0])
	resource, resourceErr := envelope.ParseRef(args[2])
	request, err := f.request(subject, args[1], resource)
	if err := cmp.Or(subjectErr, resourceErr, err, request.Validate()); err != nil {
		return err
	}
	request.Explain = f.explain || !f.json

	return f.withHubs(cmd, func(hubs []*core.Hub) error {
		var answers []envelope.DecisionEnvelope
		for _, hub := range hubs {
			answers = append(answers, hub.CheckWith(cmd.Context(), options, []envelope.Request{request})...)
		}
		if f.json {
			for i := range answers {
				if err := printJSON(cmd.OutOrStdout(), &answers[i]); err != nil {
					return err
				}
			}
		} else {
			f.printAnswers(cmd, hubs[0], request, answers)
		}
		if slices.ContainsFunc(answers, func(e envelope.DecisionEnvelope) bool { return !e.Allowed() }) {
			return errDeniedOrFailed
		}
		return nil
	})
}

func (f *checkFlags) backends() []string {
	return strings.Split(strings.ReplaceAll(f.backend, " ", ""), ",")
}

// withHubs opens one hub for each backend that --backend names, or one on the routes.
func (f *checkFlags) withHubs(cmd *cobra.Command, use func([]*core.Hub) error) error {
	var hubs []*core.Hub
	var open func(backends []string) error
	open = func(backends []string) error {
		if len(backends) == 0 {
			f.warn(cmd, hubs...)
			return use(hubs)
		}
		o := f.options()
		o.Backend = backends[0]
		return withHub(cmd, o, func(hub *core.Hub) error {
			hubs = append(hubs, hub)
			return open(backends[1:])
		})
	}
	return open(f.backends())
}

func (f *checkFlags) printAnswers(cmd *cobra.Command, hub *core.Hub, request envelope.Request, answers []envelope.DecisionEnvelope) {
	w, first := cmd.OutOrStdout(), &answers[0]
	if len(answers) == 1 {
		fmt.Fprintf(w, "%s  %s  (decided by %s)\n", formatEffect(first), formatCheck(first), oneLine(cmp.Or(first.Provenance.Backend, "the hub")))
	} else {
		printSideBySide(w, f.backends(), answers)
	}
	var notes []string
	for i := range answers {
		if message := answers[i].Message; message != "" && !slices.Contains(notes, message) {
			notes = append(notes, message)
			fmt.Fprintln(w, "  "+oneLine(message))
		}
	}

	explanation, fromNative := explanationOf(cmd, hub, request, answers)
	if fromNative && f.explain {
		fmt.Fprintln(w, "The engine gives no explanation. The native evaluator reaches the same decision like this:")
	}
	switch {
	case explanation != nil && f.explain:
		printTree(w, explanation)
	case explanation != nil:
		for _, line := range decidingPolicies(explanation) {
			fmt.Fprintln(w, "  "+line)
		}
	default:
		for _, key := range slices.Sorted(maps.Keys(first.Diagnostics)) {
			fmt.Fprintf(w, "  %s\n", oneLine(key+": "+first.Diagnostics[key]))
		}
	}
}

func printSideBySide(w io.Writer, backends []string, answers []envelope.DecisionEnvelope) {
	fmt.Fprintln(w, formatCheck(&answers[0]))
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	agree := true
	for i := range answers {
		e := &answers[i]
		fmt.Fprintf(table, "  %s\t%s\t%s, %s\n", backends[i], formatEffect(e), oneLine(e.Provenance.Evaluator), e.Provenance.Mode)
		agree = agree && e.Effect == answers[0].Effect && !e.Failed
	}
	_ = table.Flush()
	if agree {
		fmt.Fprintf(w, "All %d agree.\n", len(answers))
	} else {
		fmt.Fprintln(w, "They do not agree.")
	}
}

// explanationOf returns an engine's own explanation. If there is none, it returns the
// native evaluator's, provided that the manifest's policies decided and the two agree.
func explanationOf(cmd *cobra.Command, hub *core.Hub, request envelope.Request, answers []envelope.DecisionEnvelope) (step *envelope.Step, fromNative bool) {
	for i := range answers {
		if answers[i].Explanation != nil {
			return answers[i].Explanation, false
		}
	}
	e := &answers[0]
	if e.Failed || !hub.CompilesManifests(e.Provenance.Backend) {
		return nil, false
	}
	native := hub.CheckWith(cmd.Context(), core.CheckOptions{Backend: "native", Now: e.Provenance.DecisionTime}, []envelope.Request{request})[0]
	if native.Effect != e.Effect || native.Explanation == nil {
		return nil, false
	}
	return native.Explanation, true
}

// checkFile prints an envelope for each line, and for each hub.
func (f *checkFlags) checkFile(cmd *cobra.Command, hubs []*core.Hub, options core.CheckOptions) error {
	return readRequests(cmd, f.requests, func(lines []requestLine) error {
		var requests []envelope.Request
		for _, line := range lines {
			if line.err == nil {
				line.request.System, line.request.Explain = cmp.Or(line.request.System, f.system), line.request.Explain || f.explain
				requests = append(requests, line.request)
			}
		}
		answers := make([][]envelope.DecisionEnvelope, len(hubs))
		for i, hub := range hubs {
			answers[i] = hub.CheckWith(cmd.Context(), options, requests)
		}
		var out strings.Builder
		for _, line := range lines {
			for i, hub := range hubs {
				var e envelope.DecisionEnvelope
				if line.err != nil {
					e = hub.Reject(cmd.Context(), line.request, line.err)
				} else {
					e, answers[i] = answers[i][0], answers[i][1:]
				}
				if err := printJSON(&out, &e); err != nil {
					return err
				}
			}
		}
		_, err := io.WriteString(cmd.OutOrStdout(), out.String())
		return err
	})
}
