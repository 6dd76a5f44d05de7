// Package strlist has the two operations on lists of names that package slices lacks.
package strlist

import (
	"slices"
)

// Or returns the first list, or the second if the first is empty.
func Or(first, second []string) []string {
	if len(first) > 0 {
		return first
	}
	return second
}

// Union returns all, followed by the items of more that it lacks. It changes neither list.
func Union(all, more []string) []string {
	for _, item := range more {
		if !slices.Contains(all, item) {
			all = append(slices.Clip(all), item)
		}
	}
	return all
}
