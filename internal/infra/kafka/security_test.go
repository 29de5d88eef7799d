package kafka

import (
	"crypto/sha256"
	"crypto/tls"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	sigv4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/resetguard/resetguard/internal/testkit"
)

// logIn connects over TLS to a broker that admits anyone, and returns the mechanism and the message that it was given.
func logIn(t *testing.T, security Security) (mechanism, message string) {
	lender, cert := httptest.NewTLSServer(nil), filepath.Join(t.TempDir(), "cert.pem")
	lender.Close()
	testkit.Succeed(t, os.WriteFile(cert, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: lender.Certificate().Raw}), 0o600))
	broker := testkit.Must(kfake.NewCluster(kfake.NumBrokers(1), kfake.TLS(&tls.Config{Certificates: lender.TLS.Certificates})))
	defer broker.Close()
	var named, sent transcript
	broker.ControlKey(kmsg.SASLHandshake.Int16(), func(r kmsg.Request) (kmsg.Response, error, bool) {
		fmt.Fprint(&named, r.(*kmsg.SASLHandshakeRequest).Mechanism)
		return r.ResponseKind(), nil, true
	})
	broker.ControlKey(kmsg.SASLAuthenticate.Int16(), func(r kmsg.Request) (kmsg.Response, error, bool) {
		fmt.Fprintf(&sent, "%s", r.(*kmsg.SASLAuthenticateRequest).SASLAuthBytes)
		answer := r.ResponseKind().(*kmsg.SASLAuthenticateResponse)
		if named.String() == "AWS_MSK_IAM" {
			answer.SASLAuthBytes = []byte(`{"version":"2020_10_22","request-id":"1"}`)
		}
		return answer, nil, true
	})
	settings := DefaultSettings()
	settings.Brokers, settings.Security = broker.ListenAddrs(), security
	settings.Security.CA = cert
	testkit.Succeed(t, testkit.Must(NewCluster(settings, testkit.Quiet)).Ping(t.Context()))
	return named.String(), sent.String()
}

func TestMSKIAMSignsAsTheAWSSDKWould(t *testing.T) {
	credentials := aws.Credentials{AccessKeyID: "AKIDTEST", SecretAccessKey: "test-secret", SessionToken: "test/session+token"}
	none := filepath.Join(t.TempDir(), "none")
	for name, value := range map[string]string{
		"AWS_ACCESS_KEY_ID": credentials.AccessKeyID, "AWS_SECRET_ACCESS_KEY": credentials.SecretAccessKey, "AWS_SESSION_TOKEN": credentials.SessionToken,
		"AWS_REGION": "eu-west-1", "AWS_EC2_METADATA_DISABLED": "true", "AWS_PROFILE": "", "AWS_DEFAULTS_MODE": "standard",
		"AWS_CONFIG_FILE": none, "AWS_SHARED_CREDENTIALS_FILE": none,
	} {
		t.Setenv(name, value)
	}
	mechanism, message := logIn(t, Security{SASL: "aws-msk-iam"})
	testkit.Equal(t, mechanism, "AWS_MSK_IAM")
	var got map[string]string
	testkit.Succeed(t, json.Unmarshal([]byte(message), &got))
	request := testkit.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, "https://127.0.0.1/?Action=kafka-cluster:Connect&X-Amz-Expires=900", nil))
	at := testkit.Must(time.Parse("20060102T150405Z", got["x-amz-date"]))
	signed, _, err := sigv4.NewSigner().PresignHTTP(t.Context(), credentials, request, fmt.Sprintf("%x", sha256.Sum256(nil)), "kafka-cluster", "eu-west-1", at)
	testkit.Succeed(t, err)
	testkit.Equal(t, got["x-amz-signature"], testkit.Must(url.Parse(signed)).Query().Get("X-Amz-Signature"))
}

func TestOAuthExtensionsGoWithTheToken(t *testing.T) {
	issuer := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		fmt.Fprint(w, `{"access_token":"t0ken","token_type":"bearer"}`)
	}))
	defer issuer.Close()
	file := filepath.Join(t.TempDir(), "token")
	testkit.Succeed(t, os.WriteFile(file, []byte("t0ken\n"), 0o600))
	for _, security := range []Security{{TokenURL: issuer.URL}, {TokenFile: file}} {
		security.SASL, security.Extensions = "oauthbearer", []string{"logicalCluster=lkc-1", "identityPoolId=pool=2"}
		mechanism, message := logIn(t, security)
		testkit.Equal(t, mechanism+" "+message, "OAUTHBEARER n,,\x01auth=Bearer t0ken\x01identityPoolId=pool=2\x01logicalCluster=lkc-1\x01\x01")
	}
}

func TestAnExtensionThatWouldNotArriveIsRefused(t *testing.T) {
	for extension, mechanism := range map[string]string{"lkc-1": "oauthbearer", "auth=x": "oauthbearer", "a=b\x01c=d": "oauthbearer", "extension_a=b": "oauthbearer", "a=b": "plain"} {
		_, err := Security{SASL: mechanism, TokenFile: "token", Extensions: []string{extension}}.options()
		if err == nil || !strings.HasPrefix(err.Error(), "kafka-oauth-extensions: ") {
			t.Errorf("%q with %s: got %v", extension, mechanism, err)
		}
	}
}
