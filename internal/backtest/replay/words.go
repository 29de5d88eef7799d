package replay

import (
	"fmt"
	"strconv"
	"strings"
)

// commas writes a count with commas.
func commas(n int) string {
	digits := strconv.Itoa(n)
	for at := len(digits) - 3; at > one(n < 0); at -= 3 {
		digits = digits[:at] + "," + digits[at:]
	}
	return digits
}

// counted writes a count and its noun. A noun such as "spike|s outside campaigns" marks where its plural goes.
func counted(n int, noun string) string {
	if !strings.Contains(noun, "|s") {
		noun += "|s"
	}
	return commas(n) + " " + strings.Replace(noun, "|s", strings.Repeat("s", one(n != 1)), 1)
}

// percent never rounds some to none, nor most to all.
func percent(part, whole int) string {
	switch p := 100 * float64(part) / float64(max(whole, 1)); {
	case part == 0:
		return "0%"
	case p < 0.01:
		return "under 0.01%"
	case p < 1:
		return fmt.Sprintf("%.2f%%", p)
	case p < 10:
		return fmt.Sprintf("%.1f%%", p)
	case p > 99 && part < whole:
		return "over 99%"
	default:
		return fmt.Sprintf("%.0f%%", p)
	}
}

// phrases is a list that leaves out what there is none of.
type phrases []string

func (p *phrases) count(n int, noun string) {
	if n > 0 {
		*p = append(*p, counted(n, noun))
	}
}

func (p *phrases) say(holds bool, format string, args ...any) {
	if holds {
		*p = append(*p, fmt.Sprintf(format, args...))
	}
}

func (p phrases) String() string { return strings.Join(p, ", ") }

func (p phrases) and() string {
	if last := len(p) - 1; last > 0 {
		return p[:last].String() + " and " + p[last]
	}
	return p.String()
}
