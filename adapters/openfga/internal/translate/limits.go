package translate

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"strings"
	"sync"

	openfgav1 "github.com/openfga/api/proto/openfga/v1"
	"github.com/openfga/openfga/pkg/typesystem"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/writ/writ/adapters"
)

// A meter evaluates a condition as a server does, to learn whether that succeeds. The result is ignored.
type meter struct {
	load func() func(context.Context, *structpb.Struct) error
}

var errIncomplete = errors.New("a parameter is missing")

func newMeter(c *condition, cost uint64) *meter {
	return &meter{load: sync.OnceValue(func() func(context.Context, *structpb.Struct) error {
		types, err := typesystem.New(&openfgav1.AuthorizationModel{Conditions: map[string]*openfgav1.Condition{c.name: c.proto()}})
		if err != nil {
			return func(context.Context, *structpb.Struct) error { return err }
		}
		evaluable := types.GetConditions()[c.name].WithMaxEvaluationCost(cost)
		return func(ctx context.Context, values *structpb.Struct) error {
			result, err := evaluable.Evaluate(ctx, values.GetFields())
			if err == nil && len(result.MissingParameters) > 0 {
				return errIncomplete
			}
			return err
		}
	})}
}

func tooCostly(err error) bool {
	return err != nil && strings.Contains(err.Error(), "cost limit exceeded")
}

// checkLimits returns an error if a limit may have caused a deny. OpenFGA's own errors are not enough: it reports at most
// one, and none for a relationship when another beside it holds. undecided is that one error, or nil.
func (w *walk) checkLimits(undecided error) error {
	var failed, costly bool
	measure := func(name string, context map[string]any) {
		values, err := structpb.NewStruct(context)
		if err == nil {
			err = w.meters[name].load()(w.ctx, values)
		}
		failed, costly = failed || err != nil, costly || tooCostly(err)
	}
	for _, b := range w.bound {
		if w.ctx.Err() != nil {
			break
		}
		bound := b.bind(b.binding)
		if bound == nil {
			return unencodable("the context of a relationship with " + b.binding.Name)
		}
		context := maps.Clone(w.Check.Context)
		maps.Copy(context, bound.Context)
		measure(bound.Name, context)
	}
	for _, t := range w.Check.Contextual {
		if t.Condition != nil && undecided != nil {
			measure(t.Condition.Name, t.Condition.Context)
		}
	}
	switch {
	case w.bound != nil && w.ctx.Err() != nil:
		return fmt.Errorf("%w: %w", adapters.Unavailable, w.ctx.Err())
	case costly || tooCostly(undecided):
		return fmt.Errorf("%w: a condition costs more than OpenFGA allows, which is %d", adapters.PartialResult, w.limits.Cost)
	case undecided != nil && w.height >= w.limits.Depth:
		return fmt.Errorf("%w: the relationships go deeper than OpenFGA's %d", adapters.PartialResult, w.limits.Depth)
	case !failed && len(w.bound) == 0:
		// The server cannot evaluate what can be evaluated here: it may lack a time zone.
		return undecided
	}
	return nil
}
