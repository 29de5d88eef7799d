package kafka

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"regexp"
	"strings"
	"time"

	awsconfig "github.com/aws/aws-sdk-go-v2/config"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/sasl"
	"github.com/twmb/franz-go/pkg/sasl/aws"
	"github.com/twmb/franz-go/pkg/sasl/oauth"
	"github.com/twmb/franz-go/pkg/sasl/plain"
	"github.com/twmb/franz-go/pkg/sasl/scram"
	"golang.org/x/oauth2/clientcredentials"

	"github.com/resetguard/resetguard/internal/files/secretfile"
	"github.com/resetguard/resetguard/internal/infra/config"
)

// Security says how connections to the brokers are protected.
type Security struct {
	TLS       bool     `setting:"kafka-tls" help:"Connect to Kafka over TLS. Implied by kafka-ca, kafka-cert and aws-msk-iam"`
	CA        string   `setting:"kafka-ca" help:"PEM file of the authorities that sign the brokers' certificates; the system's by default"`
	Cert      string   `setting:"kafka-cert" help:"PEM client certificate, for mutual TLS"`
	Key       string   `setting:"kafka-key" help:"PEM private key of kafka-cert"`
	SASL      string   `setting:"kafka-sasl" help:"SASL mechanism: plain, scram-sha-256, scram-sha-512, oauthbearer or aws-msk-iam"`
	User      string   `setting:"kafka-user" help:"SASL user, or the OAuth client id"`
	Password  string   `setting:"kafka-password" secret:"true" help:"SASL password, or the OAuth client secret"`
	TokenURL  string   `setting:"kafka-oauth-url" help:"OAuth token endpoint for the client-credentials grant"`
	Scopes    []string `setting:"kafka-oauth-scopes" help:"Scopes to ask the token endpoint for"`
	TokenFile string   `setting:"kafka-oauth-token-file" help:"File with a bearer token, read at each connection, in place of kafka-oauth-url"`

	Extensions []string `setting:"kafka-oauth-extensions" help:"SASL extensions sent with the token, each NAME=VALUE, such as Confluent Cloud's logicalCluster and identityPoolId"`
}

const (
	mskIAM = "aws-msk-iam"
	// credentialLimit bounds the fetching of a token, or of AWS credentials.
	credentialLimit = 10 * time.Second
)

func (s Security) options() ([]kgo.Opt, error) {
	var options []kgo.Opt
	if len(s.Extensions) > 0 && !strings.EqualFold(s.SASL, "oauthbearer") {
		return nil, config.Invalidf("kafka-oauth-extensions", "needs kafka-sasl oauthbearer")
	}
	if s.TLS || s.CA != "" || s.Cert != "" || strings.EqualFold(s.SASL, mskIAM) {
		tlsConfig, err := s.tlsConfig()
		if err != nil {
			return nil, err
		}
		options = append(options, kgo.DialTLSConfig(tlsConfig))
	}
	if s.SASL != "" {
		mechanism, err := s.mechanism()
		if err != nil {
			return nil, err
		}
		options = append(options, kgo.SASL(mechanism))
	}
	return options, nil
}

func (s Security) tlsConfig() (*tls.Config, error) {
	tlsConfig := &tls.Config{MinVersion: tls.VersionTLS12}
	if s.CA != "" {
		tlsConfig.RootCAs = x509.NewCertPool()
		if err := config.AddAuthorities(tlsConfig.RootCAs, s.CA); err != nil {
			return nil, config.Invalidf("kafka-ca", "%w", err)
		}
	}
	if s.Cert != "" {
		if _, err := tls.LoadX509KeyPair(s.Cert, s.Key); err != nil {
			return nil, config.Invalidf("kafka-cert", "with kafka-key: %w", err)
		}
		// Loaded at each handshake, so that a renewed certificate needs no restart.
		tlsConfig.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
			cert, err := tls.LoadX509KeyPair(s.Cert, s.Key)
			return &cert, err
		}
	}
	return tlsConfig, nil
}

func (s Security) mechanism() (sasl.Mechanism, error) {
	name := strings.ToLower(s.SASL)
	switch name {
	case "oauthbearer":
		return s.bearer()
	case mskIAM:
		return iam()
	}
	mechanism, ok := map[string]sasl.Mechanism{
		"plain":         plain.Auth{User: s.User, Pass: s.Password}.AsMechanism(),
		"scram-sha-256": scram.Auth{User: s.User, Pass: s.Password}.AsSha256Mechanism(),
		"scram-sha-512": scram.Auth{User: s.User, Pass: s.Password}.AsSha512Mechanism(),
	}[name]
	if !ok {
		return nil, config.Invalidf("kafka-sasl", "%q is not plain, scram-sha-256, scram-sha-512, oauthbearer or aws-msk-iam", s.SASL)
	}
	if s.User == "" || s.Password == "" {
		return nil, config.Invalidf("kafka-sasl", "%s needs kafka-user and kafka-password", name)
	}
	return mechanism, nil
}

// iam signs with the AWS SDK's usual sources of credentials, which it renews.
func iam() (sasl.Mechanism, error) {
	loaded, err := awsconfig.LoadDefaultConfig(context.Background())
	if err != nil {
		return nil, config.Invalidf("kafka-sasl", "read the AWS settings: %w", err)
	}
	return aws.ManagedStreamingIAM(func(ctx context.Context) (aws.Auth, error) {
		ctx, cancel := context.WithTimeout(ctx, credentialLimit)
		defer cancel()
		found, err := loaded.Credentials.Retrieve(ctx)
		if err != nil {
			return aws.Auth{}, fmt.Errorf("find AWS credentials for Kafka: %w", err)
		}
		return aws.Auth{AccessKey: found.AccessKeyID, SecretKey: found.SecretAccessKey, SessionToken: found.SessionToken, UserAgent: "resetguard"}, nil
	}), nil
}

// legalExtension follows RFC 7628, section 3.1.
var legalExtension = regexp.MustCompile(`^([A-Za-z]+)=([ -~]+)$`)

func (s Security) bearer() (sasl.Mechanism, error) {
	extensions := map[string]string{}
	for i, extension := range s.Extensions {
		parts := legalExtension.FindStringSubmatch(extension)
		if parts == nil || parts[1] == "auth" {
			return nil, config.Invalidf("kafka-oauth-extensions", "number %d is not NAME=VALUE, with a name of letters other than auth", i+1)
		}
		extensions[parts[1]] = parts[2]
	}
	if s.TokenFile != "" {
		return oauth.Oauth(func(context.Context) (oauth.Auth, error) {
			token, err := secretfile.Read(s.TokenFile)
			return oauth.Auth{Token: string(token), Extensions: extensions}, err
		}), nil
	}
	if s.TokenURL == "" {
		return nil, config.Invalidf("kafka-sasl", "oauthbearer needs kafka-oauth-url or kafka-oauth-token-file")
	}
	grant := clientcredentials.Config{ClientID: s.User, ClientSecret: s.Password, TokenURL: s.TokenURL, Scopes: s.Scopes}
	return oauth.Oauth(func(ctx context.Context) (oauth.Auth, error) {
		ctx, cancel := context.WithTimeout(ctx, credentialLimit)
		defer cancel()
		token, err := grant.Token(ctx)
		if err != nil {
			return oauth.Auth{}, fmt.Errorf("fetch an OAuth token for Kafka: %w", err)
		}
		return oauth.Auth{Token: token.AccessToken, Extensions: extensions}, nil
	}), nil
}
