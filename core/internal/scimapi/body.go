package scimapi

import (
	"bytes"
	"errors"
	"fmt"
	"strings"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
)

// readObject reads a request's body. It refuses what this package, the library and
// a proxy could each read differently: a name given twice, and text that is not Unicode.
func readObject(body []byte) (request object, err error) {
	err = json.Unmarshal(bytes.TrimPrefix(body, []byte("\ufeff")), &request)
	if syntax, ok := errors.AsType[*jsontext.SyntacticError](err); ok {
		return nil, fmt.Errorf("invalid JSON at byte %d: %w", syntax.ByteOffset, syntax.Err)
	}
	if err != nil || request == nil {
		return nil, errors.New("the body must be a JSON object")
	}
	return request, distinctNames(request)
}

// distinctNames refuses two names in one object that differ only in case, which to SCIM are the same.
func distinctNames(value any) error {
	for _, item := range listOf(value) {
		if err := distinctNames(item); err != nil {
			return err
		}
	}
	members, _ := value.(object)
	seen := make(map[string]string, len(members))
	for name, inner := range members {
		// Converting both ways also folds the long s to s, and the Kelvin sign to k.
		folded := strings.ToLower(strings.ToUpper(name))
		if other, twice := seen[folded]; twice {
			return fmt.Errorf("%.80q and %.80q name the same attribute: keep one", min(name, other), max(name, other))
		}
		seen[folded] = name
		if err := distinctNames(inner); err != nil {
			return err
		}
	}
	return nil
}
