package scoring

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"math/bits"
	"slices"

	"github.com/resetguard/resetguard/schemas"
)

const (
	// biasName is the key of the model's intercept among its weights.
	biasName    = "bias"
	defaultBias = -4.0

	// The scores at which each tier starts.
	mediumFrom   = 0.15
	highFrom     = 0.5
	criticalFrom = 0.9
)

// Model is a logistic model over signals and the operator's rules.
// It is safe for concurrent use.
type Model struct {
	bias    float64
	weights [len(signalTable)]float64
	rules   []compiledRule
}

// Score is the risk of one event.
type Score struct {
	// Value lies between 0 and 1.
	Value float64
	Tier  schemas.Tier
	// Reasons has the heaviest first.
	Reasons []Reason
}

// Reason is a signal or rule that held, and what it added to the log-odds.
type Reason struct {
	Name   string  `json:"name"`
	Weight float64 `json:"weight"`
	// Shadow marks a rule that is reported but not counted.
	Shadow bool `json:"shadow,omitempty"`
}

// NewModel returns the default model with the given weights, by signal name or
// "bias", put in place of its own, and the rules added.
func NewModel(weights map[string]float64, rules []Rule) (*Model, error) {
	m := &Model{bias: defaultBias}
	for i, signal := range signalTable {
		m.weights[i] = signal.weight
		if w, ok := weights[signal.name]; ok {
			m.weights[i] = w
		}
	}
	for _, name := range slices.Sorted(maps.Keys(weights)) {
		if w := weights[name]; math.IsNaN(w) || math.IsInf(w, 0) {
			return nil, fmt.Errorf("the weight of %s is not a finite number", name)
		}
		if name == biasName {
			m.bias = weights[name]
		} else if _, err := ParseSignal(name); err != nil {
			return nil, err
		}
	}
	var err error
	m.rules, err = compileRules(rules)
	return m, err
}

// Weights returns the bias and every signal's weight, as [NewModel] takes them.
func (m *Model) Weights() map[string]float64 {
	weights := map[string]float64{biasName: m.bias}
	for i, signal := range signalTable {
		weights[signal.name] = m.weights[i]
	}
	return weights
}

// Score weighs an event's signals and applies the rules.
func (m *Model) Score(e *schemas.Event, signals Signals) Score {
	reasons := slices.Grow(m.matchRules(e, signals), bits.OnesCount64(uint64(signals)))
	for i, signal := range signalTable {
		if signals&(1<<i) != 0 {
			reasons = append(reasons, Reason{Name: signal.name, Weight: m.weights[i]})
		}
	}
	logOdds := m.bias
	for _, r := range reasons {
		if !r.Shadow {
			logOdds += r.Weight
		}
	}
	slices.SortStableFunc(reasons, func(a, b Reason) int { return cmp.Compare(b.Weight, a.Weight) })
	value := logistic(logOdds)
	return Score{Value: value, Tier: tierOf(value), Reasons: reasons}
}

// Names lists the reasons as events carry them. A shadow rule reads "shadow:NAME".
func (s Score) Names() []string {
	names := make([]string, len(s.Reasons))
	for i, r := range s.Reasons {
		names[i] = r.Name
		if r.Shadow {
			names[i] = "shadow:" + r.Name
		}
	}
	return names
}

func tierOf(value float64) schemas.Tier {
	switch {
	case value >= criticalFrom:
		return schemas.TierCritical
	case value >= highFrom:
		return schemas.TierHigh
	case value >= mediumFrom:
		return schemas.TierMedium
	}
	return schemas.TierLow
}

func logistic(logOdds float64) float64 { return 1 / (1 + math.Exp(-logOdds)) }
