package remote

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
)

const minWebhookKeyBytes = 24

// Webhook posts JSON that is signed as Standard Webhooks describes.
type Webhook struct {
	service *Service
	secret  Secret
}

// NewWebhook checks the secret.
func NewWebhook(service *Service, secret Secret) (*Webhook, error) {
	w := &Webhook{service, secret}
	_, err := w.key()
	return w, err
}

func (w *Webhook) key() ([]byte, error) {
	secret, err := w.secret.Read()
	if err != nil {
		return nil, err
	}
	key := []byte(secret)
	if encoded, ok := strings.CutPrefix(secret, "whsec_"); ok {
		if key, err = base64.StdEncoding.DecodeString(encoded); err != nil {
			return nil, errors.New("the secret starts with whsec_ but the rest is not base64")
		}
	}
	if len(key) < minWebhookKeyBytes {
		return nil, fmt.Errorf("the secret is shorter than %d bytes", minWebhookKeyBytes)
	}
	return key, nil
}

// Post sends a body. The id is the same on every attempt; the time is not.
func (w *Webhook) Post(ctx context.Context, id string, body []byte) error {
	key, err := w.key()
	if err != nil {
		return err
	}
	stamp := strconv.FormatInt(w.service.now().Unix(), 10)
	mac := hmac.New(sha256.New, key)
	fmt.Fprintf(mac, "%s.%s.%s", id, stamp, body)
	return w.service.Do(ctx, Request{Method: http.MethodPost, Body: body, Header: http.Header{
		"Webhook-Id": {id}, "Webhook-Timestamp": {stamp},
		"Webhook-Signature": {"v1," + base64.StdEncoding.EncodeToString(mac.Sum(nil))},
	}})
}
