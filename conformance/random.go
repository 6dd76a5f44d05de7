package conformance

// RandomReport is the rest of a differential run.
type RandomReport struct {
	Seed uint64 `json:"seed"`
	Disagreement *Disagreement `json:"disagreement,omitempty"`
}

// Disagreement is the first one.
type Disagreement struct {
	Summary string `json:"summary"`
}
