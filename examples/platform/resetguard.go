package platform

// This file is the whole integration with resetguard's portal.

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httputil"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Step 1: show the portal's pages under your own origin, and nothing else of resetguard.
func (p *Platform) portal() http.Handler {
	return &httputil.ReverseProxy{Rewrite: func(r *httputil.ProxyRequest) {
		r.SetURL(p.config.Resetguard)
		r.Out.Header["X-Forwarded-For"] = r.In.Header["X-Forwarded-For"]
		r.SetXForwarded()
	}}
}

// Step 2: answer the portal's questions about accounts.
func (p *Platform) lookUp(w http.ResponseWriter, r *http.Request) {
	var query struct{ Identifier, Account string }
	if !p.readSigned(w, r, &query) {
		return
	}
	// With no match this is the zero User, which goes out as {}.
	user := p.find(func(u User) bool { return u.ID == query.Account || strings.EqualFold(u.Email, query.Identifier) })
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(user)
}

// readSigned checks a Standard Webhooks signature, and answers 401 if it is wrong or stale.
func (p *Platform) readSigned(w http.ResponseWriter, r *http.Request, into any) bool {
	body, _ := io.ReadAll(http.MaxBytesReader(w, r.Body, 64<<10))
	stamp := r.Header.Get("Webhook-Timestamp")
	seconds, _ := strconv.ParseInt(stamp, 10, 64)
	mac := hmac.New(sha256.New, []byte(p.config.Secret))
	fmt.Fprintf(mac, "%s.%s.%s", r.Header.Get("Webhook-Id"), stamp, body)
	want := []byte("v1," + base64.StdEncoding.EncodeToString(mac.Sum(nil)))
	signed := slices.ContainsFunc(strings.Fields(r.Header.Get("Webhook-Signature")), func(got string) bool { return hmac.Equal([]byte(got), want) })
	if !signed || p.config.Now().Sub(time.Unix(seconds, 0)).Abs() > 5*time.Minute || json.Unmarshal(body, into) != nil {
		http.Error(w, "bad signature", http.StatusUnauthorized)
		return false
	}
	return true
}

// Step 3: the browser posts a grant. Carry it through your new-password form,
// and redeem it only when you have a password that you will accept.
func (p *Platform) newPassword(w http.ResponseWriter, r *http.Request) {
	grant, password := r.PostFormValue("grant"), r.PostFormValue("password")
	switch {
	case !r.PostForm.Has("password"):
		show(w, view{Grant: grant})
		return
	case len(password) < 12 || password != r.PostFormValue("again"):
		show(w, view{Grant: grant, Note: "Enter the same password twice, of 12 characters or more."})
		return
	}
	var redeemed struct{ Account string }
	if err := p.call(r.Context(), "/v1/grants/redeem", map[string]string{"grant": grant}, &redeemed); err != nil {
		show(w, view{Note: "That reset is no longer valid, and your password has not changed."})
		return
	}
	// A real platform also ends the account's sessions here.
	p.SetPassword(redeemed.Account, password)
	p.tell(r, "account.password_changed", redeemed.Account)
	http.Redirect(w, r, "/reset/done", http.StatusSeeOther)
}

// Step 4: report sign-ins and changes, from which resetguard learns each account's devices.
func (p *Platform) tell(r *http.Request, eventType, account string) {
	ip, _, _ := net.SplitHostPort(r.RemoteAddr)
	event := map[string]any{"id": rand.Text(), "type": eventType, "time": p.config.Now(), "account": account, "ip": ip, "user_agent": r.UserAgent()}
	if device, err := r.Cookie(DeviceCookie); err == nil {
		event["device"] = device.Value
	}
	if err := p.call(r.Context(), "/v1/events", event, &struct{}{}); err != nil {
		slog.Warn("resetguard did not take an event", "error", err)
	}
}

// Step 5, if you want phone codes: pass them to your SMS and voice provider.
func (p *Platform) sendCode(w http.ResponseWriter, r *http.Request) {
	var message struct{ Channel, To, Text string }
	if p.readSigned(w, r, &message) {
		p.config.Phone(message.Channel, message.To, message.Text)
	}
}

var client = &http.Client{Timeout: 10 * time.Second}

func (p *Platform) call(ctx context.Context, path string, body, answer any) error {
	data, err := json.Marshal(body)
	if err != nil {
		return err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, p.config.Resetguard.JoinPath(path).String(), bytes.NewReader(data))
	if err != nil {
		return err
	}
	request.Header.Set("Authorization", "Bearer "+p.config.APIKey)
	response, err := client.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode/100 != 2 {
		return fmt.Errorf("%s answered %s", path, response.Status)
	}
	return json.NewDecoder(response.Body).Decode(answer)
}
