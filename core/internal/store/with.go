package store

import (
	"context"
	"errors"
)

// With opens a state, whether or not hubs are running on it, and closes it after use.
func With(ctx context.Context, location string, readOnly bool, use func(*Store) error) error {
	st, err := Open(ctx, location, Options{ReadOnly: readOnly})
	if err != nil {
		return err
	}
	return errors.Join(use(st), st.Close())
}
