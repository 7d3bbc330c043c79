// Package form reads the fields of a form that a browser has posted, so that it can post them again.
package form

import (
	"bytes"
	"errors"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"net/url"
	"strings"
	"unicode/utf8"
)

const (
	// MaxText is the most that is kept, in bytes of names and values.
	MaxText = 1 << 20
	// MaxEncoded is the most that those come to when they are URL-encoded.
	MaxEncoded = 3*MaxText + 2*maxFields
	// maxFields keeps the page that holds them small, and maxBody bounds the files that are passed over.
	maxFields = 20_000
	maxBody   = 32 << 20
	// maxPartHeader bounds a part's header, which mime/multipart holds whole. It includes what that reads ahead.
	maxPartHeader = 16 << 10

	urlEncoded = "application/x-www-form-urlencoded"
)

// These finish the sentence "it cannot be kept, because".
var (
	errTooLarge   = errors.New("it is too large")
	errUnreadable = errors.New("it did not arrive here as a form")
)

// Kept is a form's text, in order.
type Kept struct {
	// Fields is URL-encoded, byte for byte. A file field has only its name, with no "=".
	Fields    string
	Multipart bool
	// IsUTF8 is false for a page in a legacy encoding.
	IsUTF8 bool
	// LostFiles is whether a file was attached.
	LostFiles bool
}

// Copy writes the text of the form that r posts to text, URL-encoded, as it arrives from body. It passes over files,
// and holds only a few kilobytes itself. The result is complete once SetFields has been given that text.
func Copy(text io.Writer, body io.Reader, r *http.Request) (Kept, error) {
	kind, parameters, _ := mime.ParseMediaType(r.Header.Get("Content-Type"))
	c := copier{text: text, scratch: make([]byte, 4<<10)}
	kept := Kept{Multipart: kind == "multipart/form-data"}
	var err error
	switch {
	case r.Body == nil || r.ContentLength == 0:
		err = errUnreadable
	case r.ContentLength > maxBody:
		err = errTooLarge
	case kept.Multipart:
		kept.LostFiles, err = c.copyParts(io.LimitReader(body, maxBody), parameters["boundary"])
	case kind == urlEncoded:
		err = c.copy(body, func(encoded string) string { return encoded })
	default:
		err = errUnreadable
	}
	return kept, err
}

// SetFields checks the text that Copy wrote, and sets Fields and IsUTF8 from it.
func (k *Kept) SetFields(text string) error {
	var fields []string
	size := 0
	k.IsUTF8 = true
	for pair := range strings.SplitSeq(text, "&") {
		name, value, hasValue := strings.Cut(pair, "=")
		name, nameErr := url.QueryUnescape(name)
		value, valueErr := url.QueryUnescape(value)
		if nameErr != nil || valueErr != nil {
			return errUnreadable
		}
		size += len(name) + len(value)
		if size > MaxText || len(fields) >= maxFields {
			return errTooLarge
		}
		k.IsUTF8 = k.IsUTF8 && utf8.ValidString(name) && utf8.ValidString(value)
		field := url.QueryEscape(name)
		if isFile := k.Multipart && !hasValue; !isFile {
			field += "=" + url.QueryEscape(value)
		}
		fields = append(fields, field)
	}
	k.Fields = strings.Join(fields, "&")
	return nil
}

// copier writes at most MaxEncoded bytes to text.
type copier struct {
	text    io.Writer
	written int
	scratch []byte
}

func (c *copier) write(encoded string) error {
	c.written += len(encoded)
	if c.written > MaxEncoded {
		return errTooLarge
	}
	_, err := io.WriteString(c.text, encoded)
	return err
}

// copy writes all of from, passing each piece through encode.
func (c *copier) copy(from io.Reader, encode func(string) string) error {
	for {
		n, readErr := from.Read(c.scratch)
		if err := c.write(encode(string(c.scratch[:n]))); err != nil {
			return err
		}
		if errors.Is(readErr, io.EOF) {
			return nil
		}
		if readErr != nil {
			return errUnreadable
		}
	}
}

// copyParts writes the fields of a multipart form, and reports whether a file was attached.
func (c *copier) copyParts(body io.Reader, boundary string) (lostFiles bool, err error) {
	allowed := &io.LimitedReader{R: body}
	parts := multipart.NewReader(allowed, boundary)
	for separator := ""; ; separator = "&" {
		allowed.N = maxPartHeader
		part, err := parts.NextRawPart()
		if err == io.EOF && allowed.N > 0 { //nolint:errorlint // a body that is cut short wraps it
			return lostFiles, nil
		}
		if err != nil {
			return false, errUnreadable
		}
		allowed.N = maxBody
		name := separator + url.QueryEscape(part.FormName())
		// Browsers give a type to file fields only, even empty ones (RFC 7578 §4.4).
		if part.Header.Get("Content-Type") != "" {
			lostFiles = lostFiles || part.FileName() != ""
			err = c.copyFileField(name, part)
		} else {
			err = c.copyTextField(name, part)
		}
		if err != nil {
			return false, err
		}
	}
}

func (c *copier) copyFileField(name string, file io.Reader) error {
	if _, err := io.Copy(io.Discard, file); err != nil {
		return errUnreadable
	}
	return c.write(name)
}

func (c *copier) copyTextField(name string, value io.Reader) error {
	if err := c.write(name + "="); err != nil {
		return err
	}
	return c.copy(value, url.QueryEscape)
}

// HasSAMLResponse reports whether r posts a form that begins as an IdP's does. It leaves the body as it was.
func HasSAMLResponse(r *http.Request) bool {
	isForm := r.Method == http.MethodPost && strings.HasPrefix(r.Header.Get("Content-Type"), urlEncoded)
	if !isForm || r.Body == nil || r.Header.Get("Expect") != "" {
		return false
	}
	head, _ := io.ReadAll(io.LimitReader(r.Body, 8<<10)) // the next reader meets the same error
	r.Body = io.NopCloser(io.MultiReader(bytes.NewReader(head), r.Body))
	return bytes.HasPrefix(head, []byte("SAMLResponse=")) || bytes.Contains(head, []byte("&SAMLResponse="))
}
