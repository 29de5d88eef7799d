<#import "template.ftl" as layout>
<@layout.emailLayout>
<p>${msg(verdict, realmName)}</p>
</@layout.emailLayout>
