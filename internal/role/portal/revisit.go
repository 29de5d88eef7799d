package portal

import (
	"cmp"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/resetguard/resetguard/internal/recovery/gateclient"
	"github.com/resetguard/resetguard/internal/recovery/reset"
)

// A browser cannot go back to the answer to a form, or reload it, without
// sending the form again. So the answer is a redirect, to an address that holds
// the page sealed for that browser. Nothing is stored, and the address opens
// nothing without the cookie.
const (
	// pagesCookie has two random halves. Pages with a secret are sealed under
	// both, so that replacing the second puts them all out of reach.
	pagesCookie    = "reset_pages"
	pageParameter  = "page"
	keptLifetime   = time.Hour
	maxSealedBytes = 3000
)

type keptPage struct {
	Page    page      `json:"page"`
	Expires time.Time `json:"expires"`
}

// pagesHalves returns the cookie's halves, or "" if the browser sent none.
func (p *Portal) pagesHalves(v *visit) (plain, secret string) {
	plain, secret, _ = strings.Cut(v.cookie(p.cookieName(pagesCookie)), ".")
	if plain == "" || secret == "" {
		return "", ""
	}
	return plain, secret
}

// holder is the browser's secret, by which the gate gives it the same grant again.
func (p *Portal) holder(v *visit) string {
	if plain, _ := p.pagesHalves(v); plain != "" {
		return p.hasher.Sum("portal holder", plain)
	}
	if v.holder == "" {
		v.holder = rand.Text()
		p.setCookie(v, pagesCookie, v.holder+"."+rand.Text(), 0)
	}
	return p.hasher.Sum("portal holder", v.holder)
}

// setPagesCookie gives the cookie to a browser that has none. With dropSecrets it
// also ends the browser's way back to any page that held a token or grant.
func (p *Portal) setPagesCookie(v *visit, dropSecrets bool) {
	switch plain, _ := p.pagesHalves(v); {
	case plain == "" && v.Method == http.MethodGet && v.holder == "":
		p.setCookie(v, pagesCookie, rand.Text()+"."+rand.Text(), 0)
	case plain != "" && dropSecrets:
		p.setCookie(v, pagesCookie, plain+"."+rand.Text(), 0)
	}
}

func (p *Portal) pageCipher(v *visit, cookie string) (cipher.AEAD, error) {
	key, err := hkdf.Key(sha256.New, p.deps.Keys.Pepper(), []byte(cookie), "portal page "+v.URL.Path, 32)
	if err != nil {
		return nil, err
	}
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	return cipher.NewGCMWithRandomNonce(block)
}

// keep turns the answer to a form into a redirect. A client without the cookie gets the page itself.
func (p *Portal) keep(v *visit, pg page) page {
	cookie, secret := p.pagesHalves(v)
	if cookie == "" || pg.Redirect != "" || pg.Name == "lost" { // no form of ours leads there
		return pg
	} else if pg.Secret != "" {
		cookie += "." + secret
	}
	kept := keptPage{pg, p.deps.Now().Add(keptLifetime).Truncate(time.Second)}
	kept.Page.Passkey = "" // each showing has a challenge of its own
	plain, err1 := json.Marshal(kept)
	aead, err2 := p.pageCipher(v, cookie)
	if err1 != nil || err2 != nil {
		return pg
	}
	sealed := base64.RawURLEncoding.EncodeToString(aead.Seal(nil, nil, plain, nil)) //nolint:gosec // the cipher draws its own nonce
	if len(sealed) > maxSealedBytes {
		return pg
	}
	return page{Redirect: v.URL.EscapedPath() + "?" + pageParameter + "=" + sealed}
}

// kept returns the page in a request's address, if it was sealed for this browser lately.
func (p *Portal) kept(v *visit) (page, bool) {
	plain, secret := p.pagesHalves(v)
	text := v.URL.Query().Get(pageParameter)
	// Scripts of this origin can read the tab's history, and must not fetch what is in it.
	fetched := cmp.Or(v.Header.Get("Sec-Fetch-Dest"), "document") != "document"
	if fetched || plain == "" || text == "" || len(text) > maxSealedBytes {
		return page{}, false
	}
	sealed, _ := base64.RawURLEncoding.DecodeString(text) // what is damaged does not open
	for _, cookie := range []string{plain, plain + "." + secret} {
		aead, err := p.pageCipher(v, cookie)
		if err != nil {
			break
		}
		var kept keptPage
		if opened, err := aead.Open(nil, nil, sealed, nil); err == nil && json.Unmarshal(opened, &kept) == nil {
			return kept.Page, p.deps.Now().Before(kept.Expires)
		}
	}
	return page{}, false
}

// revisit brings a kept page up to date, so that it offers no step that has ended.
func (p *Portal) revisit(v *visit, kept page) (pg page, err error) {
	v.language = kept.Language
	switch kept.Name {
	case "ask":
		kept.Challenge = kept.Challenge || p.current().raised
		return kept, nil
	case "grant":
		return p.revisitGrant(v, kept)
	case "code":
		v.PostForm = url.Values{"secret": {kept.Secret}}
		pg, err = p.open(v)
	case "verify", "phone", "identity":
		pg, err = p.inSession(func(s *stepUp) (page, error) {
			switch sent := s.session.Phone; {
			case kept.Name == "identity" && s.session.Check != nil:
				return kept, nil
			case kept.Name == "phone" && sent != nil && s.offers(sent.Channel) && p.deps.Now().Before(sent.Expires):
				return s.phonePage(), nil
			}
			return s.choose()
		})(v)
	default:
		return kept, nil
	}
	if pg.Name == kept.Name {
		pg.Mistake, pg.Status = kept.Mistake, kept.Status
	}
	return pg, err
}

func (p *Portal) revisitGrant(v *visit, kept page) (page, error) {
	switch standing, err := p.gate.Inspect(v.Context(), gateclient.Question{Grant: kept.Secret}); {
	case err != nil:
		return page{}, err
	case standing.Stage == reset.Granted:
		return kept.until(standing.ExpiresAt, p.deps.Now()), nil
	case standing.Stage == reset.Done:
		return page{Name: "done"}, nil
	case standing.Stage == reset.Revoked || standing.Stage == reset.Reported:
		return gone("revoked"), nil
	}
	return gone("expired"), nil
}
