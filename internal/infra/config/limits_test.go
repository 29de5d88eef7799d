package config

import (
	"fmt"
	"strings"
	"testing"
)

func TestAFilePastALimitIsRefused(t *testing.T) {
	merges, keys := "rules:\n- &a0 {when: x}\n", ""
	for i := range 12 {
		merges += fmt.Sprintf("- &a%d {<<: [%s]}\n", i+1, strings.Repeat(fmt.Sprintf("*a%d,", i), 9))
	}
	for i := range maxKeys + 1 {
		keys += fmt.Sprintf("k%d: 1\n", i)
	}
	for text, want := range map[string]string{
		merges: "values, with aliases written out",
		keys:   "f:5001: more than 5000 keys",
		"rules:\n" + strings.Repeat("- ", 100_000) + "x": "f:2: more than 16 levels",
		"rules: " + strings.Repeat("[", 17):              "levels",
		"rules: " + strings.Repeat("!a ", 2000):          "tags",
		"rules: &a [*a]":                                 "follows no anchor",
		strings.Repeat("k", 300) + ": 1":                 "bytes in a key",
		"brokers: [&a " + strings.Repeat("x", 10_000) + strings.Repeat(",*a", 200) + "]": "KiB, with aliases",
	} {
		if _, err := load(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q: got %v, want %s", text, err, want)
		}
	}
}

func TestLongListsAndAFewAliasesAreRead(t *testing.T) {
	got, err := load("rules:\n- &a {when: x}\n- <<: *a\n- *a\nbrokers:\n" + strings.Repeat("- a:1\n", 3000))
	if err != nil || len(got.Rules) != 3 || got.Rules[1].When != "x" || len(got.Nested.Brokers) != 3000 {
		t.Errorf("got rules %v, %d brokers, %v", got.Rules, len(got.Nested.Brokers), err)
	}
}
