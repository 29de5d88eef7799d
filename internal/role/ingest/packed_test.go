package ingest

import (
	"archive/zip"
	"bytes"
	"io"
	"strings"
	"testing"
)

func TestAWebhooksLimitHoldsForWhatItExpandsTo(t *testing.T) {
	s := newSite(t)
	url, _ := s.start(DefaultSettings())
	for want, text := range map[string]string{`"events":1`: okta(1), "limit of 8192 KiB": strings.Repeat("\ufeff", 3<<20) + okta(2)} {
		var body bytes.Buffer
		w := zip.NewWriter(&body)
		member, _ := w.Create("log.json")
		_, _ = io.WriteString(member, text)
		_ = w.Close()
		if _, answer := call("POST", url+"/v1/hooks/auto", apiKey, body.String()); !strings.Contains(answer, want) {
			t.Errorf("got %s, want %s", answer, want)
		}
	}
}
