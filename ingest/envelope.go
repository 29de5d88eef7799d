package ingest

import (
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/resetguard/resetguard/internal/files/timestamp"
)

// timeFields are where wrappers keep their time, in lower case.
var timeFields = []string{"@timestamp", "_time", "timestamp", "time", "date", "timegenerated", "timegenerated [utc]", "__realtime_timestamp", "timeunixnano"}

func wrapperTime(r gjson.Result) (at string) {
	best := len(timeFields)
	r.ForEach(func(key, value gjson.Result) bool {
		if i := slices.Index(timeFields[:best], strings.ToLower(key.Str)); i >= 0 {
			if value.IsArray() {
				value = value.Get("0")
			}
			best, at = i, text(value)
		}
		return true
	})
	if at != "" && (r.Get(`\@message`).Exists() || strings.HasPrefix(timeFields[best], "timegenerated")) {
		return inUTC(at) // as Logs Insights and Log Analytics mean it
	}
	return at
}

// hasZone reports whether a time means the same wherever it is read.
func hasZone(s string) bool {
	for _, order := range [...]string{timestamp.DayFirst, timestamp.MonthFirst} {
		if here, err := (timestamp.Parser{Order: order}).Parse(s); err == nil {
			there, _ := timestamp.Parser{Order: order, Zone: elsewhere}.Parse(s)
			return here.Equal(there)
		}
	}
	return true // there is nothing to add a zone to
}

var elsewhere = time.FixedZone("", 3600)

func inUTC(s string) string {
	if hasZone(s) {
		return s
	}
	return s + " UTC"
}

// cloudEvent returns the CloudEvent whose data is being read, if there is one.
func (d *Decoder) cloudEvent() gjson.Result {
	if n := len(d.layers); n > 0 && d.layers[n-1].envelope {
		return d.layers[n-1].outer
	}
	return gjson.Result{}
}

// inherit fills in what an event left to its CloudEvents envelope.
func (e *draft) inherit(envelope gjson.Result) {
	if e.ID == "" && e.content == "" {
		e.ID = first(envelope, "id")
	}
	if e.Time == "" {
		e.Time = first(envelope, "time")
	}
	if e.Type == "" {
		e.Type = first(envelope, "type")
	}
}

// dotNetDate is how Windows PowerShell writes a time in JSON.
var dotNetDate = regexp.MustCompile(`^/Date\((\d+)(?:[+-]\d{4})?\)/$`)

// settleTime lets the innermost wrapper that has a time supply the draft's, or its zone.
func (d *Decoder) settleTime(e *draft) {
	if strings.HasPrefix(e.Time, "/") {
		e.Time = dotNetDate.ReplaceAllString(e.Time, "$1")
	}
	for i := len(d.layers) - 1; i >= 0; i-- {
		at := d.layers[i].time
		if at == "" {
			continue
		} else if e.Time != "" && hasZone(e.Time) {
			return
		}
		wrapped, err := d.times.Parse(at)
		if err != nil {
			continue
		} else if e.Time == "" {
			e.Time = at
			continue
		}
		clock, err := timestamp.Parser{Order: d.times.Order}.Parse(e.Time)
		if offset, ok := zoneOffset(clock, wrapped); err == nil && ok && hasZone(at) {
			e.Time = clock.Add(-offset).Format(time.RFC3339Nano)
		}
	}
}

// zoneOffset finds the zone in which a clock showed the moment at which its line was collected.
func zoneOffset(clock, collected time.Time) (offset time.Duration, ok bool) {
	const early, late, nepal = 2 * time.Second, 15 * time.Second, 345 * time.Minute
	offset = clock.Sub(collected).Round(15 * time.Minute)
	lag := collected.Sub(clock.Add(-offset))
	exists := offset >= -12*time.Hour && offset <= 14*time.Hour && (offset%(30*time.Minute) == 0 || offset == nepal)
	return offset, exists && lag >= -early && lag <= late
}
