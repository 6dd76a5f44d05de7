package compiled

import (
	"math"
	"math/big"

	"github.com/writ/writ/internal/formula"
	"github.com/writ/writ/manifests"
)

// arithmetic writes an operation on integers, and the test that it does not overflow,
// which in Cedar would void the whole policy. It reports whether Cedar has the operation.
func (c *compiler) arithmetic(t *formula.Term) (result, fits code, ok bool) {
	switch {
	case len(t.Operands) == 1:
		result, fits = scale(c.value(t.Operands[0]), -1)
		return result, fits, true
	case t.Operator == "+":
		result, fits = c.add(t.Operands[0], t.Operands[1])
		return result, fits, true
	case t.Operator == "-":
		result, fits = c.subtract(t.Operands[0], t.Operands[1])
		return result, fits, true
	case t.Operator == "*":
		// Telling whether any other product overflows would take a division.
		for i, operand := range t.Operands {
			if factor, ok := operand.Value.(manifests.Int); ok {
				result, fits = scale(c.value(t.Operands[1-i]), int64(factor))
				return result, fits, true
			}
		}
	}
	return code{}, code{}, false
}

func (c *compiler) add(left, right *formula.Term) (sum, fits code) {
	a, b := c.value(left), c.value(right)
	sum = compute(a, "+", b)
	if left.Kind == formula.Constant {
		a, b, right = b, a, left
	}
	if n, ok := right.Value.(manifests.Int); ok {
		return sum, within(a, math.MinInt64-min(int64(n), 0), math.MaxInt64-max(int64(n), 0))
	}
	return sum, choose(relate(b, ">", long(0)),
		relate(a, "<=", compute(long(math.MaxInt64), "-", b)), relate(a, ">=", compute(long(math.MinInt64), "-", b)))
}

func (c *compiler) subtract(left, right *formula.Term) (difference, fits code) {
	a, b := c.value(left), c.value(right)
	difference = compute(a, "-", b)
	if n, ok := right.Value.(manifests.Int); ok {
		return difference, within(a, math.MinInt64+max(int64(n), 0), math.MaxInt64+min(int64(n), 0))
	}
	return difference, choose(relate(b, "<", long(0)),
		relate(a, "<=", compute(long(math.MaxInt64), "+", b)), relate(a, ">=", compute(long(math.MinInt64), "+", b)))
}

func scale(a code, factor int64) (product, fits code) {
	if factor == 1 {
		return a, boolean(true)
	}
	product = compute(long(factor), "*", a)
	if factor == 0 {
		return product, boolean(true)
	}
	// A quotient is cut towards zero, which here is towards the values that fit.
	bound := func(limit int64) int64 {
		if q := new(big.Int).Quo(big.NewInt(limit), big.NewInt(factor)); q.IsInt64() {
			return q.Int64()
		}
		return math.MaxInt64
	}
	one, other := bound(math.MinInt64), bound(math.MaxInt64)
	return product, within(a, min(one, other), max(one, other))
}

func within(c code, lowest, highest int64) code {
	var tests []code
	if lowest > math.MinInt64 {
		tests = append(tests, relate(c, ">=", long(lowest)))
	}
	if highest < math.MaxInt64 {
		tests = append(tests, relate(c, "<=", long(highest)))
	}
	return and(tests...)
}
