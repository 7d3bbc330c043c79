package outbound

import (
	"bytes"
	"compress/flate"
	"encoding/base64"
	"errors"
	"fmt"
	"net/url"
	"sync"

	"github.com/beevik/etree"
	dsig "github.com/russellhaering/goxmldsig"

	"github.com/caddysaml/caddy-saml/internal/saml/idp"
)

// envelope says how a message travels.
type envelope struct {
	binding, url, field, relayState string
	signed                          bool
}

// send encodes message for e's binding, and signs it if e says so. It may change message.
func (s *Sender) send(e envelope, message *etree.Element) (Message, error) {
	var signer *dsig.SigningContext
	if e.signed {
		if len(s.Keys) == 0 {
			return Message{}, errors.New("there is no key pair to sign with")
		}
		var err error
		if signer, err = dsig.NewSigningContext(s.Keys[0].Key, [][]byte{s.Keys[0].Cert.Raw}); err != nil {
			return Message{}, err
		}
		signer.Canonicalizer = dsig.MakeC14N10ExclusiveCanonicalizerWithPrefixList("")
	}
	if e.binding == idp.POST {
		return e.post(message, signer)
	}
	return e.redirect(message, signer)
}

// post returns message as a form (SAML Bindings §3.5.4). It inserts a signature into message, unless signer is nil.
func (e envelope) post(message *etree.Element, signer *dsig.SigningContext) (Message, error) {
	if signer != nil {
		signature, err := signer.ConstructSignature(message, true)
		if err != nil {
			return Message{}, fmt.Errorf("signing the %s: %w", message.Tag, err)
		}
		// The schema puts the signature right after the Issuer (SAML Core §3.2.1).
		message.InsertChildAt(1, signature)
	}
	form := url.Values{e.field: {base64.StdEncoding.EncodeToString(serialize(message))}}
	if e.relayState != "" {
		form.Set("RelayState", e.relayState)
	}
	return Message{URL: e.url, Form: form}, nil
}

// redirect returns message as a URL (SAML Bindings §3.4.4.1). The signature covers the SAML
// parameters in a fixed order, and not a query that the endpoint already has.
func (e envelope) redirect(message *etree.Element, signer *dsig.SigningContext) (Message, error) {
	location, err := url.Parse(e.url)
	if err != nil {
		return Message{}, fmt.Errorf("the IdP's endpoint: %w", err)
	}
	deflated, err := deflate(serialize(message))
	if err != nil {
		return Message{}, err
	}
	query := e.field + "=" + escape(deflated)
	if e.relayState != "" {
		query += "&RelayState=" + url.QueryEscape(e.relayState)
	}
	if signer != nil {
		query += "&SigAlg=" + url.QueryEscape(signer.GetSignatureMethodIdentifier())
		signature, err := signer.SignString(query)
		if err != nil {
			return Message{}, fmt.Errorf("signing the %s: %w", message.Tag, err)
		}
		query += "&Signature=" + escape(signature)
	}
	if location.RawQuery != "" {
		query = location.RawQuery + "&" + query
	}
	location.RawQuery = query
	return Message{URL: location.String()}, nil
}

func escape(data []byte) string { return url.QueryEscape(base64.StdEncoding.EncodeToString(data)) }

// serialize escapes tabs and line ends, which a parser would otherwise normalize.
func serialize(el *etree.Element) []byte {
	var out bytes.Buffer
	el.WriteTo(&out, &etree.WriteSettings{CanonicalText: true, CanonicalAttrVal: true})
	return out.Bytes()
}

// compressor is shared because a flate.Writer takes a megabyte and any visitor
// can start a login. A pool would make new ones under a flood; the lock is
// held for microseconds.
var compressor struct {
	sync.Mutex
	writer *flate.Writer
}

func deflate(data []byte) ([]byte, error) {
	compressor.Lock()
	defer compressor.Unlock()
	if compressor.writer == nil {
		writer, err := flate.NewWriter(nil, flate.BestSpeed)
		if err != nil {
			return nil, err
		}
		compressor.writer = writer
	}
	out := bytes.NewBuffer(make([]byte, 0, len(data)))
	compressor.writer.Reset(out)
	if _, err := compressor.writer.Write(data); err != nil {
		return nil, err
	}
	err := compressor.writer.Close()
	return out.Bytes(), err
}
