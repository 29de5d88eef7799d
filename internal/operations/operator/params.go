package operator

import (
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/resetguard/resetguard/internal/infra/config"
)

// Fields returns the parameters that the playbook takes, in order and with reason last. Each points into params.
func (p Playbook) Fields(params *Params) (fields []config.Setting) {
	all := config.Of(params)
	for _, name := range slices.Concat(p.Takes, []string{"reason"}) {
		fields = append(fields, all[slices.IndexFunc(all, func(s config.Setting) bool { return s.Name == name })])
	}
	return config.Distinct(fields)
}

// Read reads the playbook's parameters as they were typed. A list has an item in each line of each value.
func (p Playbook) Read(typed map[string][]string) (params Params, err error) {
	for _, field := range p.Fields(&params) {
		values := typed[field.Name]
		text := strings.TrimSpace(strings.Join(values, "\n"))
		if _, isList := field.Value.(*[]string); !isList && len(values) > 1 {
			return params, wrong("give %s once", field.Name)
		} else if text == "" {
			continue
		}
		switch into := field.Value.(type) {
		case *string:
			*into = text
		case *[]string:
			*into = strings.FieldsFunc(text, func(r rune) bool { return r == '\n' || r == '\r' })
		case *bool:
			if *into, err = strconv.ParseBool(text); err != nil {
				return params, wrong("%s is %.40q; write true or false", field.Name, text)
			}
		case *time.Duration:
			var ok bool
			if *into, ok = ParseSpan(text); !ok || *into <= 0 {
				return params, wrong("%s is %.40q; write %s", field.Name, text, SpanExamples)
			}
		}
	}
	return params, nil
}

// SpanExamples says what [ParseSpan] reads.
const SpanExamples = "a duration such as 90m, 4h, 2 days or 1w"

var (
	spanPart  = regexp.MustCompile(`^(\d+(?:\.\d+)?) *([a-z]+) *`)
	spanUnits = map[time.Duration]string{
		time.Second: "s sec secs second seconds", time.Minute: "m min mins minute minutes", time.Hour: "h hr hrs hour hours",
		day: "d day days", 7 * day: "w wk wks week weeks",
	}
)

// ParseSpan reads what Go does, and also days, weeks and units in words.
func ParseSpan(text string) (span time.Duration, ok bool) {
	if span, err := time.ParseDuration(text); err == nil {
		return span, true
	}
	const longest = 100 * 365 * day // short of an overflow
	for text = strings.ToLower(strings.TrimSpace(text)); text != ""; {
		part := spanPart.FindStringSubmatch(text)
		if ok = false; part == nil {
			break
		}
		count, _ := strconv.ParseFloat(part[1], 64) // too many digits give infinity
		for unit, names := range spanUnits {
			if slices.Contains(strings.Fields(names), part[2]) {
				span, ok = time.Duration(min(float64(span)+count*float64(unit), float64(longest))), true
			}
		}
		if text = text[len(part[0]):]; !ok {
			break
		}
	}
	return span, ok
}
