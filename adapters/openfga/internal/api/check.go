package api

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"strconv"

	sdk "github.com/openfga/go-sdk"
	"golang.org/x/sync/errgroup"

	"github.com/writ/writ/adapters"
)

// What a stock server takes in one request.
const (
	// MaxContextual is the limit on a check's contextual tuples.
	MaxContextual = 100
	maxBatch      = 50
	maxBodyBytes  = 400 << 10
	// concurrentBatches is how many requests one call to Check has under way.
	concurrentBatches = 4
)

// Check asks whether User has Relation to Object.
type Check struct {
	Model                  string
	User, Relation, Object string
	Contextual             []Tuple
	Context                map[string]any
}

// Verdict is the answer to a Check. Allowed is false when Err is set.
type Verdict struct {
	Allowed bool
	Err     error
}

type wireCheck struct {
	Key         sdk.CheckRequestTupleKey  `json:"tuple_key"`
	Contextual  *tupleKeys                `json:"contextual_tuples,omitempty"`
	Context     map[string]any            `json:"context,omitempty"`
	Correlation string                    `json:"correlation_id,omitempty"`
	Model       string                    `json:"authorization_model_id,omitempty"`
	Consistency sdk.ConsistencyPreference `json:"consistency,omitempty"`
}

func (k *Check) wire() wireCheck {
	return wireCheck{Key: sdk.CheckRequestTupleKey{User: k.User, Relation: k.Relation, Object: k.Object}, Contextual: keysOf(k.Contextual), Context: k.Context}
}

// A batch is checks of one model, by their places, that fit one request.
type batch struct {
	places []int
	items  []json.RawMessage
	size   int
}

// Check returns a verdict for each check, in order.
func (c *Client) Check(ctx context.Context, store string, consistency sdk.ConsistencyPreference, checks []Check) []Verdict {
	verdicts := make([]Verdict, len(checks))
	if len(checks) == 1 {
		verdicts[0] = c.checkOne(ctx, store, consistency, &checks[0])
		return verdicts
	}
	var batches []*batch
	filling := map[string]*batch{}
	for i := range checks {
		wire := checks[i].wire()
		wire.Correlation = strconv.Itoa(i)
		item, err := json.Marshal(wire)
		if err != nil {
			verdicts[i].Err = fmt.Errorf("%w: %w", adapters.RequestIncomplete, err)
			continue
		}
		b := filling[checks[i].Model]
		if b == nil || len(b.items) == maxBatch || b.size+len(item) > maxBodyBytes {
			b = &batch{}
			filling[checks[i].Model], batches = b, append(batches, b)
		}
		b.places, b.items, b.size = append(b.places, i), append(b.items, item), b.size+len(item)
	}
	var all errgroup.Group
	all.SetLimit(concurrentBatches)
	for _, b := range batches {
		all.Go(func() error {
			if first := b.places[0]; len(b.places) == 1 {
				verdicts[first] = c.checkOne(ctx, store, consistency, &checks[first])
			} else if err := c.checkBatch(ctx, store, checks[first].Model, consistency, b, verdicts); err != nil {
				for _, i := range b.places {
					verdicts[i] = Verdict{Err: err}
				}
			}
			return nil
		})
	}
	_ = all.Wait() // each error is in its verdicts
	return verdicts
}

func (c *Client) checkOne(ctx context.Context, store string, consistency sdk.ConsistencyPreference, check *Check) Verdict {
	body := check.wire()
	body.Model, body.Consistency = check.Model, consistency
	var answer struct {
		Allowed *bool `json:"allowed"`
	}
	if err := c.do(ctx, call{name: "Check", method: http.MethodPost, store: store, path: "/check", body: body}, &answer); err != nil {
		return Verdict{Err: err}
	}
	if answer.Allowed == nil {
		return Verdict{Err: malformed("does not say whether it allows")}
	}
	return Verdict{Allowed: *answer.Allowed}
}

// checkBatch fails as a whole unless the answer is about exactly these checks.
func (c *Client) checkBatch(ctx context.Context, store, model string, consistency sdk.ConsistencyPreference, b *batch, verdicts []Verdict) error {
	body := struct {
		Checks      []json.RawMessage         `json:"checks"`
		Model       string                    `json:"authorization_model_id"`
		Consistency sdk.ConsistencyPreference `json:"consistency"`
	}{b.items, model, consistency}
	var answer struct {
		Result map[string]struct {
			Allowed *bool `json:"allowed"`
			Error   *struct {
				Input    string `json:"input_error"`
				Internal string `json:"internal_error"`
				Message  string `json:"message"`
			} `json:"error"`
		} `json:"result"`
	}
	if err := c.do(ctx, call{name: "BatchCheck", method: http.MethodPost, store: store, path: "/batch-check", body: body}, &answer); err != nil {
		return err
	}
	if len(answer.Result) != len(b.places) {
		return malformed("has %d results for %d checks", len(answer.Result), len(b.places))
	}
	for _, i := range b.places {
		switch result := answer.Result[strconv.Itoa(i)]; {
		case result.Error != nil:
			verdicts[i].Err = c.refusal(result.Error.Input+result.Error.Internal, result.Error.Message, result.Error.Input != "")
		case result.Allowed == nil:
			return malformed("leaves out one of %d checks", len(b.places))
		default:
			verdicts[i].Allowed = *result.Allowed
		}
	}
	return nil
}
