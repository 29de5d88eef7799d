package draw

import (
	"cmp"
	"fmt"
	"html/template"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/resetguard/resetguard/schemas"
	"github.com/resetguard/resetguard/spike"
)

// Mark is an incident on the timeline.
type Mark struct {
	Time time.Time
	// Class is the finding's action.
	Class, Title, Link string
	// Accounts is how many it names.
	Accounts int
}

const (
	timelineWidth, timelineHeight = 1000.0, 270.0
	left, right, top, bottom      = 52.0, 988.0, 46.0, 246.0
)

// Timeline draws each hour's resets against its baseline and 3σ band.
func Timeline(hours []spike.Hour, marks []Mark) template.HTML {
	if len(hours) == 0 {
		return ""
	}
	from, until := hours[0].Start, hours[len(hours)-1].Start.Add(time.Hour)
	step := niceStep(ceiling(hours) / 4)
	x := func(t time.Time) float64 {
		return left + (right-left)*min(max(float64(t.Sub(from))/float64(until.Sub(from)), 0), 1)
	}
	y := func(count float64) float64 { return bottom - (bottom-top)*min(count/(4*step), 1) }

	c := newCanvas(timelineWidth, timelineHeight, "group", "Resets an hour against the baseline and its 3σ band")
	for i := range 5 {
		level := float64(i) * step
		c.add(`<line class="grid" x1="%g" x2="%g" y1="%.1f" y2="%.1f"/><text x="%g" y="%.1f" text-anchor="end">%.0f</text>`, left, right, y(level), y(level), left-8, y(level)+4, level)
	}
	timeAxis(c, from, until, x)
	// A gap between hours breaks the lines: it is missing data, not a slope.
	for len(hours) > 0 {
		n := 1
		for n < len(hours) && hours[n].Start.Sub(hours[n-1].Start) <= 3*time.Hour {
			n++
		}
		drawRun(c, hours[:n], x, y)
		hours = hours[n:]
	}
	for _, m := range marks {
		if m.Class == string(schemas.ActionContain) && m.Accounts > 0 {
			c.add(`<path class="contain" d="M%.1f %gV%.1fh3V%[2]gz"><title>%[4]d accounts</title></path>`, x(m.Time)-1.5, bottom, y(float64(m.Accounts)), m.Accounts)
		}
		c.add(`<a href="%s" aria-label="%s"><path class="%s" d="M%.1f %g l-5 -9 h10 z"><title>%s</title></path></a>`, m.Link, cmp.Or(m.Title, "A finding"), m.Class, x(m.Time), top-4, m.Title)
	}
	c.add(`<path class="count" d="M52 12h22"/><text x="80" y="16">resets an hour, apart from contained campaigns</text>`)
	c.add(`<path class="baseline" d="M400 12h22"/><text x="428" y="16">baseline</text><path class="band" d="M500 6h22v12h-22z"/><text x="528" y="16">up to 3σ</text>`)
	c.add(`<path class="contain" d="M612 17l-5 -9h10z"/><text x="624" y="16">contained, and how many</text><path class="review" d="M802 17l-5 -9h10z"/><text x="814" y="16">for review</text>`)
	if slices.ContainsFunc(marks, func(m Mark) bool { return m.Class == string(schemas.StatusCleared) }) {
		c.add(`<path class="cleared" d="M900 17l-5 -9h10z"/><text x="912" y="16">withdrawn</text>`)
	}
	return c.done()
}

func drawRun(c *canvas, hours []spike.Hour, x func(time.Time) float64, y func(float64) float64) {
	path := func(hours []spike.Hour, value func(spike.Hour) float64) (points []string) {
		for _, h := range hours {
			points = append(points, fmt.Sprintf("%.1f,%.1f", x(h.Start.Add(30*time.Minute)), y(value(h))))
		}
		return points
	}
	known := slices.DeleteFunc(slices.Clone(hours), func(h spike.Hour) bool { return h.Baseline == 0 })
	baseline := path(known, func(h spike.Hour) float64 { return h.Baseline })
	upper := path(known, func(h spike.Hour) float64 { return h.Baseline + 3*h.Sigma })
	slices.Reverse(upper)
	c.add(`<polygon class="band" points="%s"/>`, strings.Join(slices.Concat(baseline, upper), " "))
	c.add(`<polyline class="baseline" points="%s"/>`, strings.Join(baseline, " "))
	c.add(`<polyline class="count" points="%s"/>`, strings.Join(path(hours, func(h spike.Hour) float64 { return h.Count }), " "))
	for _, h := range hours {
		if len(hours) == 1 || y(h.Count) <= top {
			c.add(`<circle class="dot" cx="%.1f" cy="%.1f" r="3"><title>%.0f resets</title></circle>`, x(h.Start.Add(30*time.Minute)), y(h.Count), h.Count)
		}
	}
}

// ceiling is the top of the chart. One huge hour runs off it rather than flatten the rest.
func ceiling(hours []spike.Hour) float64 {
	var peak, usual float64
	for _, h := range hours {
		peak, usual = max(peak, h.Count), max(usual, h.Baseline)
	}
	if usual > 0 {
		peak = max(min(peak, 4*usual), 1.5*usual)
	}
	return max(peak, 4)
}

func niceStep(least float64) float64 {
	power := math.Pow(10, math.Floor(math.Log10(least)))
	for _, factor := range []float64{1, 2, 3, 5} {
		if factor*power >= least {
			return factor * power
		}
	}
	return 10 * power
}

func timeAxis(c *canvas, from, until time.Time, x func(time.Time) float64) {
	every, layout := time.Hour, "Mon 15:04"
	for _, hours := range []int{3, 6, 12, 24, 48, 96, 7 * 24, 28 * 24, 364 * 24, 3640 * 24} {
		if until.Sub(from) > 9*every {
			every = time.Duration(hours) * time.Hour
		}
	}
	if every >= 24*time.Hour {
		layout = "2 Jan"
	}
	for t := from.Truncate(every); !t.After(until); t = t.Add(every) {
		if !t.Before(from) && x(t) < right-20 {
			c.add(`<line class="grid" x1="%.1f" x2="%.1f" y1="%g" y2="%g"/><text x="%.1f" y="%g" text-anchor="middle">%s</text>`,
				x(t), x(t), bottom, bottom+5, x(t), bottom+19, t.UTC().Format(layout))
		}
	}
}
