package assertion

import "bytes"

// budget counts what a message has used of the limits.
type budget struct{ elements, attributes, comments int }

// precheck adds xml to the budget and enforces the limits, in one pass that allocates nothing. It refuses
// the markup that SAML has no use for. It only finds where markup starts and
// ends: what passes may still be ill-formed, which the parser then says.
func (b *budget) precheck(xml []byte) error {
	if len(xml) > MaxXML {
		return tooLarge(MaxXML, "bytes of XML")
	}
	var (
		depth   int
		inScope [MaxDepth + 1]int // namespace declarations, by depth
	)
	for rest := skipDeclaration(xml); ; {
		start := bytes.IndexByte(rest, '<')
		if start < 0 {
			return nil
		}
		rest = rest[start+1:]

		var err error
		switch {
		case hasPrefix(rest, "/"):
			depth--
			if depth < 0 {
				return malformed("expected well-formed XML, got an end tag without a start")
			}
		case hasPrefix(rest, "!--"):
			b.comments++
			rest, err = skipPast(rest[len("!--"):], "-->")
		case hasPrefix(rest, "![CDATA["):
			b.elements++
			rest, err = skipPast(rest, "]]>")
		case hasPrefix(rest, "!"):
			return malformed("expected XML without a DOCTYPE or other declaration, got one")
		case hasPrefix(rest, "?"):
			return malformed("expected XML without processing instructions, got one")
		case depth == MaxDepth:
			return tooLarge(MaxDepth, "levels of elements")
		default:
			var t startTag
			rest, err = t.scan(rest)
			b.elements++
			b.attributes += t.attributes
			inScope[depth+1] = inScope[depth] + t.namespaces
			if inScope[depth+1] > MaxNamespaces {
				return tooLarge(MaxNamespaces, "namespace declarations in scope")
			}
			if !t.empty {
				depth++
			}
		}

		switch {
		case err != nil:
			return err
		case b.elements > MaxElements:
			return tooLarge(MaxElements, "elements")
		case b.attributes > MaxAttributes:
			return tooLarge(MaxAttributes, "XML attributes")
		case b.comments > MaxComments:
			return tooLarge(MaxComments, "comments")
		}
	}
}

// startTag is what precheck counts of one start tag.
type startTag struct {
	attributes, namespaces int
	empty                  bool
}

// scan reads a start tag from just after its "<", and returns what follows it.
func (s *startTag) scan(rest []byte) ([]byte, error) {
	var name []byte // the last one seen
	nameStart := 0
	for i := 0; i < len(rest); i++ {
		switch c := rest[i]; c {
		case '>':
			s.empty = i > 0 && rest[i-1] == '/'
			return rest[i+1:], nil
		case ' ', '\t', '\r', '\n', '=', '/':
			nameStart = i + 1
		case '"', '\'':
			length := bytes.IndexByte(rest[i+1:], c)
			if length < 0 {
				return nil, errCutShort()
			}
			if err := s.count(name, rest[i+1:i+1+length]); err != nil {
				return nil, err
			}
			i += length + 1
			nameStart = i + 1
		default:
			name = rest[nameStart : i+1]
			if len(name) > MaxName {
				return nil, tooLarge(MaxName, "bytes in an XML name")
			}
		}
	}
	return nil, errCutShort()
}

// count adds an attribute to the tag's counts, and enforces their limits.
func (s *startTag) count(name, value []byte) error {
	s.attributes++
	if s.attributes > MaxElementAttributes {
		return tooLarge(MaxElementAttributes, "attributes on an element")
	}
	if string(name) == "xmlns" || hasPrefix(name, "xmlns:") {
		s.namespaces++
		if len(value) > MaxName {
			return tooLarge(MaxName, "bytes in a namespace URI")
		}
	}
	return nil
}

// skipDeclaration returns what follows a leading XML declaration.
func skipDeclaration(xml []byte) []byte {
	rest := bytes.TrimLeft(xml, xmlSpace)
	if after, ok := bytes.CutPrefix(rest, []byte("<?xml")); ok && len(after) > 0 && isSpace(after[0]) {
		if _, after, ok := bytes.Cut(after, []byte("?>")); ok {
			return after
		}
	}
	return rest
}

func skipPast(rest []byte, end string) ([]byte, error) {
	_, after, ok := bytes.Cut(rest, []byte(end))
	if !ok {
		return nil, errCutShort()
	}
	return after, nil
}

func hasPrefix(b []byte, prefix string) bool {
	return len(b) >= len(prefix) && string(b[:len(prefix)]) == prefix
}

func errCutShort() error { return malformed("expected well-formed XML, got markup that never ends") }
