package portal

import (
	"encoding/json"
	"fmt"
	"html/template"
	"strings"
	"time"

	"github.com/resetguard/resetguard/internal/role/portal/words"
)

// languageTag is the accounts hook's word on a language. What is not a string
// counts as none, since a failure would tell the visitor that there is an account.
type languageTag string

func (t *languageTag) UnmarshalJSON(text []byte) error {
	_ = json.Unmarshal(text, (*string)(t))
	return nil
}

func (v *visit) accepted() string { return v.Header.Get("Accept-Language") }

// Tag and Direction describe the page's language.
func (v view) Tag() string       { return v.words.Tag() }
func (v view) Direction() string { return v.words.Direction() }

// Say translates plain text.
func (v view) Say(english string) string { return v.words.Say(english) }

// T translates a sentence with values in it. The translation is text, and so is each value but for markup made here.
func (v view) T(english string, values ...any) template.HTML {
	escaped := make([]string, len(values))
	for i, value := range values {
		if made, ok := value.(template.HTML); ok {
			escaped[i] = string(made)
		} else {
			escaped[i] = template.HTMLEscaper(value)
		}
	}
	return template.HTML(words.Fill(template.HTMLEscapeString(v.Say(english)), escaped...)) //nolint:gosec // escaped above
}

// Linked translates a sentence whose words in square brackets lead to a path.
func (v view) Linked(path, english string) template.HTML {
	link := strings.NewReplacer("[", `<a href="`+template.HTMLEscapeString(path)+`">`, "]", "</a>")
	return template.HTML(link.Replace(string(v.T(english)))) //nolint:gosec // T escapes
}

// Strong sets a value off.
func (view) Strong(text string) template.HTML {
	return markup(`<strong>%s</strong>`, text)
}

// Timer is the time left, with the words that the script counts down in.
func (v view) Timer() template.HTML {
	return markup(`<span role="timer" data-seconds="%v" data-running="%s" data-over="%s">%s</span>`,
		v.Seconds, v.Say("{1} min {2} s"), v.Say("none"), v.words.TimeLeft(time.Duration(v.Seconds)*time.Second))
}

func markup(format string, values ...any) template.HTML {
	for i, value := range values {
		values[i] = template.HTMLEscaper(value)
	}
	return template.HTML(fmt.Sprintf(format, values...)) //nolint:gosec // escaped above
}
