// Package timestamp reads times as platforms and spreadsheets write them, and
// refuses those that could mean two things.
package timestamp

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// The orders of day and month in a date such as 01/02/2026.
const (
	DayFirst   = "dmy"
	MonthFirst = "mdy"
)

// Parser reads times. Its zero value takes a time without a zone as UTC.
type Parser struct {
	// Zone applies to a time that names none.
	Zone *time.Location
	// Order is DayFirst, MonthFirst, or empty to refuse a date that needs it.
	Order string
}

var (
	errUnreadable = errors.New("not a time; write it as RFC 3339, such as 2026-01-25T14:42:34Z")
	errRange      = errors.New("not between the years 1990 and 2100")
	errNoClock    = errors.New("a date without a time of day")
	errNumber     = errors.New("a number that is no Unix time; if it is a spreadsheet's serial date, export the column as text")

	// ErrAmbiguous marks a date whose day and month could be either way round.
	ErrAmbiguous = errors.New("a date that could have its day or its month first; say which with --date-order dmy or mdy")
)

// Parse returns s in UTC. Its errors do not quote s, and complete the phrase "the time is".
func (p Parser) Parse(s string) (time.Time, error) {
	t, err := time.Parse(time.RFC3339Nano, s)
	if err != nil {
		if t, err = p.parseLoosely(s); err != nil {
			return time.Time{}, err
		}
	}
	const from1990, until2100 = 631152000, 4102444800
	if seconds := t.Unix(); seconds < from1990 || seconds >= until2100 {
		return time.Time{}, errRange
	}
	return t.UTC(), nil
}

var (
	epoch   = regexp.MustCompile(`^(\d+)(?:[.,](\d{1,9})\d*)?$`)
	weekday = regexp.MustCompile(`^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? `)
	// compact is a time with no separators. As a Unix time, its 14 digits would be out of range.
	compact = regexp.MustCompile(`^((?:19|20)\d\d)(\d\d)(\d\d)[t _-]?(\d\d)(\d\d)(\d\d)(\D.*)?$`)
	// parts splits a time into its date, hour, minute, second, fraction, half of the day and zone.
	parts = regexp.MustCompile(`^(.+?)(?:t|,? (?:at |@ )?|[_:])(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,](\d{1,9})\d*)?)? ?([ap]m)? ?(z|utc|gmt|(?:utc|gmt)?[+-]\d\d?(?::?\d\d)?(?: utc)?|[a-z]{3,5})?$`)
	date  = regexp.MustCompile(`^(\d{1,4}|[a-z]{3,9})[-/., ]+(\d{1,2}|[a-z]{3,9})[-/., ]+(\d{1,4})$`)
)

func (p Parser) parseLoosely(s string) (time.Time, error) {
	if len(s) > 64 {
		return time.Time{}, errUnreadable
	}
	s = weekday.ReplaceAllString(strings.ToLower(strings.Join(strings.Fields(s), " ")), "")
	if m := compact.FindStringSubmatch(s); m != nil {
		s = fmt.Sprintf("%s-%s-%s %s:%s:%s%s", m[1], m[2], m[3], m[4], m[5], m[6], m[7])
	} else if m := epoch.FindStringSubmatch(s); m != nil {
		return fromEpoch(m[1], m[2])
	}
	m := parts.FindStringSubmatch(s)
	if m == nil {
		if date.MatchString(s) {
			return time.Time{}, errNoClock
		}
		return time.Time{}, errUnreadable
	}
	year, month, day, err := p.parseDate(m[1])
	if err != nil {
		return time.Time{}, err
	}
	zone, err := p.parseZone(m[7])
	if err != nil {
		return time.Time{}, err
	}
	hour, minute, second := number(m[2]), number(m[3]), number(m[4])
	if m[6] != "" && hour <= 12 {
		if hour %= 12; m[6] == "pm" {
			hour += 12
		}
	}
	noon := time.Date(year, time.Month(month), day, 12, 0, 0, 0, time.UTC)
	if noon.Day() != day || int(noon.Month()) != month || hour > 23 || minute > 59 || second > 60 {
		return time.Time{}, errUnreadable
	}
	return time.Date(year, time.Month(month), day, hour, minute, second, nanos(m[5]), zone), nil
}

// fromEpoch tells seconds from their thousandths, millionths and billionths by size.
func fromEpoch(whole, fraction string) (time.Time, error) {
	n, err := strconv.ParseInt(whole, 10, 64)
	if err != nil || n < 1e8 {
		return time.Time{}, errNumber
	}
	unit := int64(time.Second)
	for unit > 1 && n >= math.MaxInt64/unit {
		unit /= 1000
	}
	return time.Unix(0, n*unit+int64(nanos(fraction))*unit/int64(time.Second)), nil
}

func (p Parser) parseDate(s string) (year, month, day int, err error) {
	m := date.FindStringSubmatch(s)
	if m == nil {
		return 0, 0, 0, errUnreadable
	}
	first, second, year := m[1], m[2], number(m[3])
	switch a, b := number(first), number(second); {
	case a > 31:
		return a, max(b, monthNamed(second)), year, nil
	case a == 0:
		month, day = monthNamed(first), b
	case b == 0:
		month, day = monthNamed(second), a
	case p.Order == MonthFirst:
		month, day = a, b
	case p.Order == DayFirst || a == b || a > 12 || strings.Contains(s, "."):
		month, day = b, a
	case b > 12:
		month, day = a, b
	default:
		return 0, 0, 0, ErrAmbiguous
	}
	if year < 100 {
		year += 2000
	}
	return year, month, day, nil
}

func (p Parser) parseZone(s string) (*time.Location, error) {
	offset := strings.TrimSuffix(strings.TrimPrefix(strings.TrimPrefix(s, "utc"), "gmt"), " utc")
	switch {
	case s == "" && p.Zone != nil:
		return p.Zone, nil
	case offset == "" || offset == "z":
		return time.UTC, nil
	case offset[0] != '+' && offset[0] != '-':
		return nil, fmt.Errorf("in a zone named by the abbreviation %s, which is ambiguous; write an offset such as +01:00", strings.ToUpper(s))
	}
	hhmm := number(strings.ReplaceAll(offset[1:], ":", ""))
	if len(offset) <= 3 {
		hhmm *= 100
	}
	seconds := hhmm/100*3600 + hhmm%100*60
	if offset[0] == '-' {
		seconds = -seconds
	}
	return time.FixedZone("", seconds), nil
}

func monthNamed(name string) int {
	for month := time.January; month <= time.December; month++ {
		if len(name) >= 3 && strings.HasPrefix(strings.ToLower(month.String()), name) {
			return int(month)
		}
	}
	return 0
}

// number is 0 for anything but digits.
func number(digits string) int {
	n, _ := strconv.Atoi(digits)
	return n
}

func nanos(fraction string) int { return number((fraction + "000000000")[:9]) }
