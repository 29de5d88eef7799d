package config

import (
	"strings"
	"testing"
)

func TestVariablesThatNearlyNameASetting(t *testing.T) {
	wanted := Of(&sample{})
	known := append(Of(&sample{}), Setting{Name: "counts", Value: new(0)})
	file, _ := parse("f", []byte("name: RESETGUARD_BROKERS_SECRET"))
	for variable, want := range map[string]string{
		"RESETGUARD_SHADOWW=true":       "RESETGUARD_SHADOW",
		"RESETGUARD_SHADWO=true":        "RESETGUARD_SHADOW",
		"RESETGAURD_SHADOW=true":        "RESETGUARD_SHADOW",
		"RESET_GUARD_SHADOW=true":       "RESETGUARD_SHADOW",
		"resetguard_shadow=true":        "RESETGUARD_SHADOW",
		"RESETGUARD_SHADOW_MODE=true":   "RESETGUARD_SHADOW",
		"RESETGUARD_KAFKA_BROKERS=a:1":  "RESETGUARD_BROKERS",
		"RESETGUARD_BROKERS_PORT=9092":  "RESETGUARD_BROKERS",
		"RESETGUARD_WAIT-FOR=1s":        "RESETGUARD_WAIT_FOR",
		"RESETGUARD_RULES=[]":           "rules in the configuration file",
		"RESETGUARD_SHADOW=true":        "",
		"RESETGUARD_COUNTS=1":           "", // another command's
		"RESETGUARD_BROKERS_SECRET=x":   "", // named in the file
		"RESETGUARD_URL=https://a.test": "",
		"SHADOW=true":                   "",

		"RESETGUARD_SERVICE_HOST=10.0.0.1":                  "",
		"RESETGUARD_SHADOW_PORT=tcp://10.0.0.1:8080":        "",
		"RESETGUARD_SHADOW_SERVICE_PORT_HTTP=8080":          "",
		"RESETGUARD_SHADOW_PORT_8080_TCP_ADDR=10.0.0.1":     "",
		"RESETGUARD_SHADOW_PORT_8080_TCP=tcp://10.0.0.1:80": "",
	} {
		var got []string
		for _, miss := range NearMisses([]string{variable}, wanted, known, file) {
			got = append(got, miss.Meant)
		}
		if strings.Join(got, " ") != want {
			t.Errorf("%s: got %q, want %q", variable, got, want)
		}
	}
}
