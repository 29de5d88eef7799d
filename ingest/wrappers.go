package ingest

import (
	"bytes"
	"compress/gzip"
	"encoding/base64"
	"io"
	"regexp"
	"slices"
	"strings"

	"github.com/tidwall/gjson"
)

// wrapper is a field in which a log store, a shipper or a transport keeps records.
type wrapper struct {
	// field is matched in any case. With a dot it is a nested field, or a column of that name.
	field string
	is    trait
	// beside are fields of which one must be there too. They keep a request's body,
	// which an application may log under the same name, from being read as events.
	beside []string
}

type trait int

const (
	// certain fields are a store's own, and show that the object is a wrapper.
	certain trait = 1 << iota
	// original fields hold the record from which the other fields were extracted, and go before those.
	original
	// list fields count only if they hold an array.
	list
	// encoded fields may hold base64, of gzip or not.
	encoded
)

// wrappers are tried in this order.
var wrappers = []wrapper{
	{"_raw", certain | original, nil},           // Splunk
	{"@message", certain | original, nil},       // CloudWatch Logs Insights
	{"event.original", certain | original, nil}, // Elastic
	{"CloudTrailEvent", certain | original, nil},
	{"data_base64", certain | original | encoded, []string{"specversion"}}, // CloudEvents
	{"data", certain | original, []string{"specversion"}},
	{"detail", certain, []string{"detail-type"}}, // EventBridge
	{"result", certain, []string{"preview", "offset", "lastrow", "result._raw", "result._time"}},
	{"_source", certain, nil},
	{"fields", certain, []string{"_index", "_id"}},
	{"awslogs.data", certain | encoded, nil},
	{"kinesis.data", certain | encoded, nil},
	{"data", certain | encoded, []string{"recordId", "partitionKey", "PartitionKey", "messageId"}}, // Firehose, Kinesis, Pub/Sub
	{"body", certain, []string{"receiptHandle", "ReceiptHandle", "timeUnixNano"}},                  // SQS, OpenTelemetry
	{"payload", certain, []string{"partition"}},                                                    // kcat
	{"stringValue", certain, nil},
	{"log", certain, []string{"stream", "kubernetes", "container_id", "container_name"}}, // Docker, Fluent Bit, Fluentd
	{"message", certain, []string{"logStreamName", "ingestionTime", "__CURSOR", "_index"}},
	{"jsonPayload", certain, nil}, {"textPayload", certain, nil}, // Google Cloud Logging
	{"LogMessage", certain, nil}, {"LogEntry", certain, nil}, {"SyslogMessage", certain, nil}, {"RawData", certain, nil}, // Log Analytics

	{"data.events", certain | list, nil}, {"records", certain | list, nil}, {"value", certain | list, nil},
	{"events", certain | list, nil}, {"logs", certain | list, nil}, {"results", certain | list, nil},
	{"hits.hits", certain | list, nil}, {"responses", certain | list, nil}, {"docs", certain | list, nil},
	{"logEvents", certain | list, nil}, {"tables", certain | list, nil}, {"entries", certain | list, nil},
	{"data.result", certain | list, nil}, {"streams", certain | list, nil}, {"values", certain | list, []string{"stream"}}, // Loki
	{"resourceLogs", certain | list, nil}, {"scopeLogs", certain | list, nil}, {"logRecords", certain | list, nil},
	{"data", certain | list, []string{"data.0.attributes"}}, // Datadog

	{"attributes", 0, nil},
	{"content", 0, []string{"content.attributes", "Date", "date"}},
	{"event", 0, nil}, {"message", 0, nil}, {"log", 0, nil}, {"line", 0, nil}, {"log_processed", 0, nil},
}

// wrappersByKey finds the places in wrappers that a key, in lower case, may fill.
var wrappersByKey = func() map[string][]int {
	places := map[string][]int{}
	for i, w := range wrappers {
		field := strings.ToLower(w.field)
		if head, _, nested := strings.Cut(field, "."); nested {
			places[head] = append(places[head], i)
		}
		places[field] = append(places[field], i)
	}
	return places
}()

// held is a wrapper's field as an object has it.
type held struct {
	place int
	value gjson.Result
}

// contents returns the fields of an object that may hold records.
func contents(r gjson.Result) (found []held) {
	r.ForEach(func(key, value gjson.Result) bool {
		for _, place := range wrappersByKey[strings.ToLower(key.Str)] {
			w, inner := wrappers[place], value
			if len(key.Str) < len(w.field) {
				inner = value.Get(w.field[len(key.Str)+1:])
			}
			if (inner.IsArray() || w.is&list == 0 && (inner.IsObject() || inner.Str != "")) && w.fits(r, key.Str, inner) {
				found = append(found, held{place, inner})
				break
			}
		}
		return len(found) < maxRivals
	})
	slices.SortStableFunc(found, func(a, b held) int { return a.place - b.place })
	return found
}

// maxRivals is how many of one object's fields are tried.
const maxRivals = 8

// fits reports whether the field stands beside one that it should, or alone.
func (w wrapper) fits(r gjson.Result, key string, value gjson.Result) bool {
	alone := w.is&original == 0 && len(r.Raw) < len(key)+len(value.Raw)+len(`{ "" : }, "a":0`)
	return w.beside == nil || alone || slices.ContainsFunc(w.beside, func(path string) bool { return r.Get(path).Exists() })
}

// openObject makes a layer of an object's fields.
func (d *Decoder) openObject(r gjson.Result, fields []held) {
	l := layer{outer: r, time: wrapperTime(r), envelope: r.Get("specversion").Exists()}
	for _, f := range fields {
		w, piece := wrappers[f.place], f.value
		l.certain = l.certain || w.is&certain != 0
		switch {
		case w.is&encoded != 0 && piece.Type == gjson.String:
			piece = d.decodeBase64(piece.Str)
		case w.field == "attributes":
			piece = withMessage(piece, r.Get("message"))
		case w.field == "fields" && piece.IsObject():
			piece = unlisted(piece)
		}
		if piece.Exists() {
			d.take(&l, piece)
		}
	}
	d.openLayer(l)
}

// withMessage puts back the message that Datadog takes out of a record's attributes.
func withMessage(attributes, message gjson.Result) gjson.Result {
	if !attributes.IsObject() || message.Str == "" || attributes.Get("message").Exists() {
		return attributes
	}
	members := strings.TrimSpace(attributes.Raw[1 : len(attributes.Raw)-1])
	if members == "" {
		return gjson.Result{}
	}
	return gjson.Parse(`{` + members + `,"message":` + message.Raw + `}`)
}

// unlisted takes single values out of the lists in which Elasticsearch gives every field.
func unlisted(fields gjson.Result) gjson.Result {
	var plain object
	fields.ForEach(func(key, value gjson.Result) bool {
		if only := value.Get("0"); value.IsArray() && only.Type != gjson.JSON && !value.Get("1").Exists() {
			value = only
		}
		plain.add(key.Str, value.Raw)
		return true
	})
	return gjson.Parse(plain.String())
}

// decodeBase64 returns what s encodes and may compress, or else s. Lines of text come back as a list.
func (d *Decoder) decodeBase64(s string) gjson.Result {
	data, err := base64.StdEncoding.DecodeString(s)
	if err != nil {
		return textPiece(s)
	}
	if unzipped, err := gzip.NewReader(bytes.NewReader(data)); err == nil {
		data, err = io.ReadAll(io.LimitReader(unzipped, int64(max(d.allowance, 0))+1))
		if d.allowance -= len(data); d.allowance < 0 {
			d.exceeded = tooMuch
			return gjson.Result{}
		} else if err != nil {
			return textPiece(s)
		}
	}
	text := strings.TrimSpace(string(data))
	if isJSON(text) || !strings.Contains(text, "\n") {
		return textPiece(text)
	}
	lines := []byte{'['}
	for line := range strings.Lines(text) {
		if len(lines) > d.allowance {
			break // too much to be taken
		} else if strings.TrimSpace(line) != "" {
			lines = append(gjson.AppendJSONString(lines, line), ',')
		}
	}
	lines[len(lines)-1] = ']'
	return gjson.Parse(string(lines))
}

var unixTime = regexp.MustCompile(`^\d{10,19}(?:\.\d+)?$`)

// openArray makes a layer of a list, of Loki's and Fluent Bit's [time, record],
// or of Logs Insights' row of fields and values.
func (d *Decoder) openArray(r gjson.Result) {
	var l layer
	switch head := r.Get("0"); {
	case head.Type != gjson.JSON && unixTime.MatchString(text(head)) && r.Get("1").Exists():
		l.time = text(head)
		d.take(&l, r.Get("1"))
	case head.IsObject() && head.Get("field").Type == gjson.String && head.Get("value").Exists():
		var row object
		r.ForEach(func(_, cell gjson.Result) bool {
			row.add(cell.Get("field").Str, cell.Get("value").Raw)
			return true
		})
		d.take(&l, gjson.Parse(row.String()))
	default:
		r.ForEach(func(_, item gjson.Result) bool { return d.take(&l, item) })
	}
	d.openLayer(l)
}

// openTable makes a layer of the rows that Log Analytics, Splunk and Elasticsearch's
// query languages give apart from their columns. It reports false for any other object.
func (d *Decoder) openTable(r gjson.Result) bool {
	var columns, rows gjson.Result
	r.ForEach(func(key, value gjson.Result) bool {
		switch strings.ToLower(key.Str) {
		case "columns", "fields", "schema":
			columns = value
		case "rows", "values", "datarows":
			rows = value
		}
		return true
	})
	if !columns.IsArray() || !rows.IsArray() {
		return false
	}
	var names []string
	columns.ForEach(func(_, column gjson.Result) bool {
		if column.IsObject() {
			column.Str = first(column, "name", "ColumnName")
		}
		names = append(names, column.Str)
		return len(names) < maxCells
	})
	var l layer
	rows.ForEach(func(_, cells gjson.Result) bool {
		row, left := object{}, names
		cells.ForEach(func(_, cell gjson.Result) bool {
			if len(left) > 0 {
				row.add(left[0], cell.Raw)
				left = left[1:]
			}
			return len(left) > 0
		})
		return d.take(&l, gjson.Parse(row.String()))
	})
	d.openLayer(l)
	return true
}

// isFiller recognises what a store writes between records: the action of an
// Elasticsearch bulk file, the end of a Splunk export, CloudWatch's check of a subscription.
func isFiller(r gjson.Result) bool {
	switch keys := r.Get("@keys").Raw; keys {
	case `["index"]`, `["create"]`:
		return r.Get("*").IsObject()
	case `["preview","lastrow"]`:
		return true
	}
	return r.Get("messageType").Str == "CONTROL_MESSAGE"
}

const zonedTime = `(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(?:\.\d+)?(?:Z|[+-]\d\d:?\d\d))`

// linePrefix matches what is put before a line. A group that matches is its time.
var linePrefix = regexp.MustCompile(`^(?:` + strings.Join([]string{
	zonedTime + ` (?:stdout|stderr) [FP](?: |$)`,                                                    // Kubernetes' CRI
	zonedTime + `\t[\w.-]+\t(?:[A-Z]+\t)?`,                                                          // Fluentd's files, Lambda
	`(?:<\d+>)?(?:` + zonedTime + `|[A-Z][a-z]{2} [ \d]\d [\d:]{8}) [\w.-]+ [\w./-]+(?:\[\d+\])?: `, // syslog, journalctl
	`(?:\d+ )?<\d+>1 ` + zonedTime + ` \S+ \S+ \S+ \S+ (?:-|(?:\[[^\]]*\])+) `,                      // RFC 5424
	zonedTime + ` [\w.$\[\]-]+/[\w./$\[\]-]+ `,                                                      // aws logs tail
	zonedTime + `(?:[ \t]|$)`,                                                                       // --timestamps, CloudWatch's export to S3
	`[A-Za-z][\w.@-]* +\|(?: |$)`,                                                                   // Compose
	`\[pod/[^\] ]+\] `,                                                                              // kubectl logs --prefix
}, "|") + `)`)

// wordBeforeJSON matches the name of a stream, or a level, between a line's time and its record.
var wordBeforeJSON = regexp.MustCompile(`^[\w.-]{1,128} +\{`)

// openLine makes a layer of a line that has a prefix, or is quoted or encoded whole. It reports whether it is.
func (d *Decoder) openLine(line string) bool {
	l := layer{outer: textPiece(line), certain: true}
	var inner gjson.Result
	switch m := linePrefix.FindStringSubmatch(line[:min(len(line), 512)]); {
	case m != nil:
		l.time, inner = strings.Join(m[1:], ""), textPiece(line[len(m[0]):])
		if word := wordBeforeJSON.FindString(inner.Str); word != "" && l.time != "" {
			inner.Str = inner.Str[len(word)-1:]
		}
	case line[0] == '"' && gjson.Valid(line):
		inner = gjson.Parse(line)
	case strings.HasPrefix(line, "H4sI"): // gzip in base64
		if inner = d.decodeBase64(line); inner.Str == line {
			return false
		}
	default:
		return false
	}
	if inner.Exists() {
		d.take(&l, inner)
	}
	d.openLayer(l)
	return true
}

// object writes a JSON object.
type object []byte

// add leaves out a member with no value.
func (o *object) add(name, raw string) {
	if raw != "" {
		*o = append(append(gjson.AppendJSONString(append(*o, ','), name), ':'), raw...)
	}
}

func (o *object) String() string {
	return "{" + strings.TrimPrefix(string(*o), ",") + "}"
}
