package idp

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
)

const metadataNamespace = "urn:oasis:names:tc:SAML:2.0:metadata"

var (
	entityName   = xml.Name{Space: metadataNamespace, Local: "EntityDescriptor"}
	entitiesName = xml.Name{Space: metadataNamespace, Local: "EntitiesDescriptor"}

	errHTML = errors.New("this is an HTML page, not metadata: most often a login or error page; " +
		"use the IdP's metadata URL, which needs no login, or download the XML to a file")
)

// document is a stream of XML tokens that fails unless it is one metadata
// element within the limits. It holds no tree, so an aggregate costs little memory.
type document struct {
	text     []byte
	opts     Options
	decoder  *xml.Decoder
	depth    int
	elements int
}

func newDocument(text []byte, opts Options) *document {
	return &document{text: text, opts: opts, decoder: xml.NewDecoder(bytes.NewReader(text))}
}

// Token implements xml.TokenReader.
func (d *document) Token() (xml.Token, error) {
	token, err := d.decoder.Token()
	if err == nil {
		err = d.check(token)
	} else if !errors.Is(err, io.EOF) {
		err = fmt.Errorf("the metadata is cut off or not well-formed (%.200s); "+
			"download it again, and do not copy it from a browser's view", err.Error())
	}
	if err != nil && d.elements == 0 {
		return nil, d.diagnose(err)
	}
	if err != nil {
		return nil, err
	}
	return token, nil
}

// drain checks the rest of the document.
func (d *document) drain() error {
	for {
		_, err := d.Token()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
	}
}

// check counts a token against the limits, and refuses one that has no place in metadata.
func (d *document) check(token xml.Token) error {
	switch token := token.(type) {
	case xml.Directive:
		return errors.New("the metadata has a DOCTYPE, which is unsafe and never needed; remove it")
	case xml.CharData:
		if d.depth == 0 && len(bytes.TrimSpace(token)) > 0 {
			line, _ := d.decoder.InputPos()
			return fmt.Errorf("there is text outside the XML, up to line %d; "+
				"download the metadata again, and do not copy it from a browser's view", line)
		}
	case xml.EndElement:
		d.depth--
	case xml.StartElement:
		if d.depth == 0 {
			if err := d.checkRoot(token.Name); err != nil {
				return err
			}
		}
		d.depth++
		d.elements++
		if d.elements > d.opts.maxElements() {
			return d.opts.tooLarge(fmt.Sprintf("%d elements", d.opts.maxElements()))
		}
		if d.depth > maxDepth || len(token.Attr) > maxAttributes {
			return fmt.Errorf("the XML is nested more than %d deep or has an element with more than %d attributes; "+
				"use the metadata as the IdP exports it", maxDepth, maxAttributes)
		}
	}
	return nil
}

func (d *document) checkRoot(name xml.Name) error {
	switch {
	case d.elements > 0:
		return errors.New("the file holds several XML documents; keep one, or wrap them in an EntitiesDescriptor")
	case name == entityName, name == entitiesName:
		return nil
	case name.Local == entityName.Local, name.Local == entitiesName.Local:
		return fmt.Errorf("the %s has the namespace %.100q, not %s; download the metadata again, "+
			"and do not copy it from a browser's view", name.Local, name.Space, metadataNamespace)
	case strings.EqualFold(name.Local, "html"):
		return errHTML
	case name.Local == "Response", name.Local == "AuthnRequest", name.Local == "Assertion":
		return fmt.Errorf("this is a SAML message (%s), not metadata; use the IdP's metadata URL or file", name.Local)
	}
	return fmt.Errorf("the XML is a %.60q element, not an EntityDescriptor; use the IdP's SAML 2.0 metadata", name.Local)
}

// diagnose names what was given in place of metadata, where err alone would not.
func (d *document) diagnose(err error) error {
	text := bytes.TrimSpace(d.text)
	kind := http.DetectContentType(text)
	switch {
	case len(text) == 0:
		return errors.New("the metadata is empty; download it again")
	case strings.HasPrefix(kind, "text/html") && !bytes.HasPrefix(text, []byte("<!--")), d.hasHTMLDoctype():
		return errHTML
	case text[0] == '{', text[0] == '[':
		return errors.New("this is JSON, not SAML metadata: perhaps an API error or an OpenID Connect document; " +
			"use the IdP's SAML 2.0 metadata URL")
	case bytes.HasPrefix(text, []byte("-----BEGIN")), bytes.HasPrefix(text, []byte("MII")):
		return errors.New("this is a certificate or key, not metadata; " +
			"use the IdP's metadata XML, or an `idp` block with `certificate`")
	case errors.Is(err, io.EOF), !bytes.ContainsRune(text, '<'):
		return errors.New("this is not an XML document; use the IdP's SAML 2.0 metadata URL or file")
	}
	return err
}

// hasHTMLDoctype finds the page that begins with a comment or an XML declaration.
func (d *document) hasHTMLDoctype() bool {
	for decoder := xml.NewDecoder(bytes.NewReader(d.text)); ; {
		token, err := decoder.RawToken()
		if _, started := token.(xml.StartElement); started || err != nil {
			return false
		}
		if directive, ok := token.(xml.Directive); ok {
			words := bytes.Fields(directive)
			return len(words) > 1 && bytes.EqualFold(words[1], []byte("html"))
		}
	}
}
