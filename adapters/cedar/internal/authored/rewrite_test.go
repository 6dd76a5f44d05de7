package authored

import (
	"strings"
	"testing"

	"github.com/cedar-policy/cedar-go"
	cedarast "github.com/cedar-policy/cedar-go/ast"
	"github.com/cedar-policy/cedar-go/x/exp/ast"
)

func TestARewriterReachesEveryOperandAndChangesNothingElse(t *testing.T) {
	const text = `permit (principal, action, resource) when {
		(context || context) && (context && context) && context < context && context <= context && context > context && context >= context &&
		context == context && context != context && context in context && context.hasTag(context) && context.getTag(context) &&
		context + context && context - context && context * context && !context && -context && context.isEmpty() &&
		context.contains(context) && context.containsAll(context) && context.containsAny(context) &&
		context.a && context has a && context like "a*" && context is A && context is A in context &&
		(if context then context else context) && context.isInRange(context) && [context] && {a: context}
	} unless { context };`
	var parsed cedar.Policy
	if err := parsed.UnmarshalCedar([]byte(text)); err != nil {
		t.Fatal(err)
	}
	before := string(parsed.MarshalCedar())
	rewritten := rewriter(func(n ast.IsNode) ast.IsNode {
		if variableName(n) == contextVariable {
			return ast.NewActionNode()
		}
		return n
	}).policy((*ast.Policy)(parsed.AST()))
	if got, want := string((*cedarast.Policy)(rewritten).MarshalCedar()), strings.ReplaceAll(before, "context", "action"); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	if after := string(parsed.MarshalCedar()); after != before {
		t.Errorf("the original became %s, want %s", after, before)
	}
}
