// Package envelope holds what crosses Writ's Check API: the Request that goes
// in, the DecisionEnvelope that comes out whichever engine decided, the CARING
// descriptor that both carry, and their JSON Schemas.
package envelope

import _ "embed" // the published schemas

// RequestSchema is the JSON Schema of a Request.
//
//go:embed request.schema.json
var RequestSchema string

// DecisionSchema is the JSON Schema of a DecisionEnvelope.
//
//go:embed decision.schema.json
var DecisionSchema string
