package cases

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// Join returns base with more merged in, and lists joined. It changes neither.
func Join(base, more Object) Object { return merge(base, more, true) }

// Patch returns base with a JSON merge patch applied: a list replaces, and null removes.
func Patch(base, patch Object) Object { return merge(base, patch, false) }

func merge(base, over Object, join bool) Object {
	out := make(Object, len(base)+len(over))
	maps.Copy(out, base)
	for key, value := range over {
		out[key] = value
		switch value := value.(type) {
		case nil:
			if !join {
				delete(out, key)
			}
		case Object:
			under, _ := base[key].(Object)
			out[key] = merge(under, value, join)
		case []any:
			if under, ok := base[key].([]any); ok && join {
				out[key] = slices.Concat(under, value)
			}
		}
	}
	return out
}

// macro matches <<NAME>>, <<"NAME">> (quoted for CEL) and <<COUNT*TEXT>>.
var macro = regexp.MustCompile(`<<(?:([a-z]+(?:\+1)?)|"([a-z]+)"|([0-9]{1,5})\*([^<>]+))>>`)

func expandText(text string, values map[string]string) string {
	return macro.ReplaceAllStringFunc(text, func(use string) string {
		parts := macro.FindStringSubmatch(use)
		if value, ok := values[parts[1]]; ok {
			return value
		}
		if value, ok := values[parts[2]]; ok {
			return strconv.Quote(value)
		}
		if count, err := strconv.Atoi(parts[3]); err == nil {
			return strings.Repeat(parts[4], count)
		}
		return use
	})
}

func expandObject(o Object, values map[string]string) Object {
	out := make(Object, len(o))
	for key, value := range o {
		member, _ := value.(Object)
		if rounds := repeats(member, values); rounds != nil {
			for _, round := range rounds {
				out[expandText(key, round)] = expand(member["item"], round)
			}
			continue
		}
		out[expandText(key, values)] = expand(value, values)
	}
	return out
}

func expand(value any, values map[string]string) any {
	switch value := value.(type) {
	case string:
		return expandText(value, values)
	case Object:
		return expandObject(value, values)
	case []any:
		out := []any{}
		for _, item := range value {
			member, _ := item.(Object)
			rounds := repeats(member, values)
			if rounds == nil {
				out = append(out, expand(item, values))
			}
			for _, round := range rounds {
				out = append(out, expand(member["item"], round))
			}
		}
		return out
	}
	return value
}

// repeats returns the values for each round of {times: N, item: ...}, and nil for anything else.
func repeats(o Object, values map[string]string) (rounds []map[string]string) {
	times, _ := strconv.Atoi(fmt.Sprint(o["times"]))
	for i := range times {
		round := map[string]string{}
		maps.Copy(round, values)
		round["i"], round["i+1"] = strconv.Itoa(i), strconv.Itoa(i+1)
		rounds = append(rounds, round)
	}
	return rounds
}
