package portal

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"strings"
	"time"

	"github.com/resetguard/resetguard/internal/infra/sleep"
	"github.com/resetguard/resetguard/schemas"
)

const (
	situationEvery = time.Second
	maxFAQBytes    = 64 << 10
	// nobody is an account in no cohort, whose protection is everyone's.
	nobody = "resetguard:portal:nobody"
)

// situation is what every visitor is told alike.
type situation struct {
	// safeMode is the level high, which the playbook of that name sets, or above.
	raised, safeMode bool
	banner           string
	// faq holds the operator's paragraphs about an incident.
	faq []string
}

func (p *Portal) current() situation {
	if s := p.situation.Load(); s != nil {
		return *s
	}
	return situation{}
}

func (p *Portal) watchSituation(ctx context.Context) {
	for wait := time.Duration(0); sleep.For(ctx, wait); wait = situationEvery {
		protection, err := p.gate.Protection(ctx, nobody)
		if err != nil {
			if ctx.Err() == nil {
				p.complain("read the protection level", err)
			}
			continue
		}
		s := &situation{raised: protection.Level != schemas.LevelNormal, safeMode: protection.Level.Rank() >= schemas.LevelHigh.Rank(), banner: protection.Banner}
		if s.faq, err = readParagraphs(p.settings.FAQ); err != nil {
			p.complain("read portal-faq", err)
		}
		p.situation.Store(s)
	}
}

func readParagraphs(path string) (paragraphs []string, err error) {
	file, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(file, maxFAQBytes))
	for paragraph := range strings.SplitSeq(strings.ReplaceAll(string(text), "\r\n", "\n"), "\n\n") {
		if paragraph = strings.TrimSpace(paragraph); paragraph != "" {
			paragraphs = append(paragraphs, paragraph)
		}
	}
	return paragraphs, err
}
